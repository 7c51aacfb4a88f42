// Requests to the console. Addresses are relative, so each carries the token in the page's own.

const GONE =
  "The console does not answer. Start `p2pmatch console` again, and open the address that it prints.";

/** GET, or POST when there is a body. A failure throws an `Error` that says what to do. */
export async function api(path, body) {
  const request = body && {
    method: "POST",
    body: body instanceof Blob ? body : JSON.stringify(body),
  };
  const response = await fetch(`api/${path}`, request).catch(() => null);
  const answer = await response?.json().catch(() => null);
  if (answer == null) throw new Error(GONE);
  if (answer.refused) throw new Error(answer.refused);
  return answer;
}

/** `{value}` or `{error}`, for views that draw either. */
export function attempt(path, body) {
  return api(path, body).then(
    (value) => ({ value }),
    (error) => ({ error: error.message }),
  );
}

export const pause = (milliseconds) => new Promise((resume) => setTimeout(resume, milliseconds));

/** Wraps `attempt` so that only the answer to the newest request is passed on. */
export function newestOnly(take) {
  let newest = 0;
  return async (path, body) => {
    const mine = ++newest;
    const answer = await attempt(path, body);
    if (mine === newest) take(answer);
  };
}
