/** A refusal: the service's problem document, or one made here in its shape. */
export class Problem extends Error {
  constructor({ code, detail, field, errors, warnings, written }) {
    super(detail);
    Object.assign(this, { code, field, errors, warnings, written });
  }
}

/** From this script's own address, so that a proxy's path prefix is kept. */
export const serviceUrl = (path) => new URL(`../${path}`, import.meta.url);

async function* linesOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (unfinished + chunk.value).split("\n");
    unfinished = lines.pop();
    yield* lines.filter((line) => line.trim());
  }
  if (unfinished.trim()) yield unfinished;
}

async function answerOf(response, onProgress) {
  const type = response.headers.get("Content-Type") ?? "";
  if (!type.includes("json")) throw new Problem({ detail: `The service answered ${response.status}.` });
  for await (const line of linesOf(response)) {
    const message = JSON.parse(line);
    if (message.progress) onProgress(message.progress);
    else if (message.status >= 400) throw new Problem(message);
    else return message;
  }
  throw new Problem({ detail: "The connection ended before the answer came. Try again." });
}

/** Posts a file, a form or a system to /v1/`route`. Aborting `signal` stops the server's work too. */
export async function ask(route, body, options, { key, signal, onProgress }) {
  const headers = { Accept: "application/x-ndjson" };
  if (key) headers.Authorization = `Bearer ${key}`;
  try {
    const response = await fetch(serviceUrl(`v1/${route}?${new URLSearchParams(options)}`), {
      method: "POST",
      body: body instanceof Blob || body instanceof FormData ? body : JSON.stringify(body),
      headers,
      signal,
    });
    const answer = await answerOf(response, onProgress);
    signal.throwIfAborted();
    return answer;
  } catch (error) {
    signal.throwIfAborted();
    throw error instanceof Problem ? error : new Problem({ detail: `No answer from the service: ${error.message}` });
  }
}
