export { offlineFetch, type OfflineFetch } from './fetch/offline-fetch.js';
export type { OfflineFetchOptions, OfflineRequest } from './fetch/fetch-options.js';
export { isNetworkFailure } from './fetch/network-failure.js';
export { offlineInfo, type OfflineInfo } from './fetch/saved-response.js';
export { OfflineStore, type OfflineStoreOptions } from './store/offline-store.js';
export { OfflineNotFoundError, OfflineStoreError } from './store/store-errors.js';
export type { OfflineStoreErrorCode } from './store/store-errors.js';
