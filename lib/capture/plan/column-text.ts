const quoted = (text: string): string => `"${text.replace(/["\\]/g, '\\$&')}"`;

/** An array as PostgreSQL takes it. With `flat`, an item that is an array is a value and no further dimension. */
export function arrayText(items: unknown[], text: (item: unknown) => string, flat = false): string {
  const one = (item: unknown): string => {
    if (item === null) return 'NULL';
    return Array.isArray(item) && !flat ? arrayText(item, text) : quoted(text(item));
  };
  return `{${items.map(one).join(',')}}`;
}

export function hstoreText(pairs: object): string {
  const one = ([key, value]: [string, unknown]): string =>
    `${quoted(key)}=>${value === null ? 'NULL' : quoted(value as string)}`;
  return Object.entries(pairs).map(one).join(',');
}
