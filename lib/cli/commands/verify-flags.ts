import type { CommonFlags } from '../io/flags.js';

export interface VerifyFlags extends CommonFlags {
  type?: string;
  id?: string;
  file?: string;
  checkpoint?: string[];
  since?: string;
  store?: string;
  verifierKey?: string[];
  seal: boolean;
  notify?: string | boolean;
}

/** The checkpoints that the flags name, and the keys to open them with. */
export interface Evidence {
  verifierKeys: string[];
  notes: string[];
  since: string | undefined;
}
