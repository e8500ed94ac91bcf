/** Sends a request such as `POST /orders`, and throws unless the answer has the expected status. */
export type Client = <Answer>(route: string, body?: object, expected?: number) => Promise<Answer>;

export function client(url: string, authorization = '', more: Record<string, string> = {}): Client {
  return async <Answer>(route: string, body?: object, expected?: number) => {
    const [method, path] = route.split(' ');
    const headers = {
      authorization,
      'content-type': 'application/json',
      'user-agent': 'shop-story',
      ...more,
    };
    const response = await fetch(url + path, { method, headers, body: JSON.stringify(body) });
    const text = await response.text();
    if (expected ? response.status !== expected : !response.ok)
      throw new Error(`${route} answered ${response.status}: ${text}`);
    return (text ? JSON.parse(text) : undefined) as Answer;
  };
}

export function basic(name: string, password: string): string {
  return `Basic ${Buffer.from(`${name}:${password}`).toString('base64')}`;
}
