// Calls to the API. When the server wants a key, it is asked for once and the call is repeated.

const dialog = document.getElementById("key-dialog");
const changeKey = document.getElementById("change-key");
let asking = null;

export const hasKey = () => sessionStorage.getItem("key") !== null;
changeKey.hidden = !hasKey();
changeKey.onclick = () => {
  sessionStorage.removeItem("key");
  location.reload();
};

function askForKey(reason) {
  asking ??= new Promise((resolve) => {
    document.getElementById("key-reason").textContent = reason;
    const form = dialog.querySelector("form");
    form.onsubmit = (event) => {
      event.preventDefault();
      sessionStorage.setItem("key", form.elements.key.value.trim());
      changeKey.hidden = false;
      form.reset();
      dialog.close("given");
    };
    dialog.returnValue = "";
    dialog.onclose = () => {
      asking = null;
      resolve(dialog.returnValue === "given");
    };
    dialog.showModal();
  });
  return asking;
}

export async function send(method, path, body, signal, accept) {
  const headers = hasKey() ? { Authorization: `Bearer ${sessionStorage.getItem("key")}` } : {};
  if (accept) headers.Accept = accept;
  const isJson = body !== undefined && !(body instanceof FormData);
  if (isJson) headers["Content-Type"] = "application/json";
  const request = { method, headers, signal, body: isJson ? JSON.stringify(body) : body };
  const response = await fetch(path, request).catch((error) => {
    throw signal?.aborted ? error : new Error("The server cannot be reached. Is it running?");
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({ detail: `HTTP ${response.status}` }));
  if (problem.code === "busy" && method === "GET" && !signal?.aborted) {
    await new Promise((resume) => setTimeout(resume, 1000 * response.headers.get("Retry-After")));
    return send(method, path, body, signal);
  }
  const reason = hasKey() ? problem.detail : "Ask whoever runs it for one.";
  if (response.status === 401 && (await askForKey(reason))) return send(method, path, body, signal, accept);
  throw Object.assign(new Error(problem.detail), { status: response.status });
}

export async function call(method, path, body, signal) {
  const response = await send(method, path, body, signal);
  return response.status === 204 ? null : response.json();
}

export const get = (path, signal) => call("GET", path, undefined, signal);

export function upload(path, file, fields = {}) {
  const form = new FormData();
  for (const [name, value] of Object.entries(fields)) form.append(name, value);
  form.append("file", file);
  return call("POST", path, form);
}

export async function save(path, filename, body) {
  const response = await (body ? send("POST", path, body, undefined, "text/csv") : send("GET", path));
  const href = URL.createObjectURL(await response.blob());
  Object.assign(document.createElement("a"), { href, download: filename }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
