// The tables, and the polling. Whatever comes from the gateway enters the page as text.
import { charts, element, figure } from "./charts.js";

const INTERVAL_MS = 1000, PATIENCE_MS = 10_000, MAX_TAGS = 5;
const FAULTS = [["mcx_healthy", 0, "A worker has failed"], ["mcx_store_failing", 1, "The store is failing"], ["mcx_draining", 1, "Draining"]];
const $ = selector => document.querySelector(selector);
const tag = (colour, text) => element("span", `tag ${colour}`, text);
const faint = text => element("span", "faint", text);
const count = (number, noun) => `${figure(number)} ${noun}${number === 1 ? "" : "s"}`;
const traffic = packets => `${figure(packets.media_received)} / ${figure(packets.media_sent)}`;
let chosen = null, turn = 0;

// A section's search box and page buttons. `trail` holds the cursor of each page after the first.
class Pager {
  trail = [];

  constructor(section) {
    [this.search, this.back, this.forward] = ["input", ".previous", ".next"].map(part => $(`${section} ${part}`));
    this.search.oninput = () => this.go([]);
    this.back.onclick = () => this.go(this.trail.slice(0, -1));
    this.forward.onclick = () => this.go([...this.trail, this.next]);
  }

  go(trail) {
    [this.trail, this.forward.disabled] = [trail, true];
    refresh();
  }

  query() {
    return new URLSearchParams({ search: this.search.value, after: this.trail.at(-1) ?? "" });
  }

  show(next) {
    [this.next, this.forward.disabled, this.back.disabled] = [next, !next, !this.trail.length];
  }
}

const callPages = new Pager("#calls"), hopPages = new Pager("#hops");

// Only cells that have changed are replaced, so that a click, a selection or the focus survives.
function patch(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (child.tagName === "TR") patch(old, [...child.children]);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastChild.remove();
}

function table(section, columns, items) {
  const row = item => element("tr", "", ...Object.values(columns).map(cell => element("td", "", ...[cell(item) ?? ""].flat())));
  const heads = element("tr", "", ...Object.keys(columns).map(head => element("th", "", head)));
  patch($(`${section} table`), items.length ? [heads, ...items.map(row)] : [element("tr", "", element("td", "faint", "None"))]);
}

function span(ms) {
  const [size, unit] = [[86_400_000, "d"], [3_600_000, "h"], [60_000, "min"]].find(([size]) => ms >= 2 * size) ?? [1000, "s"];
  return `${Math.round(Math.max(0, ms) / size)} ${unit}`;
}

function participants(list = [], colour) {
  const name = ({ leg, member }) => member ? `${leg} #${member.join(".")}` : leg;
  const label = it => it.urgency === "normal" ? tag(colour, name(it)) : tag("red", `${name(it)}: ${it.urgency.replace("_", " ")}`);
  const one = it => Object.assign(label(it), { title: it.user ?? "" });
  return [...list.slice(0, MAX_TAGS).map(one), list.length > MAX_TAGS ? faint(`and ${list.length - MAX_TAGS} more`) : ""];
}

function sessionTags(session) {
  if (!session) return [];
  const state = session.state === "in_use" && session.awaits_acknowledge ? "connecting" : session.state.replace("_", " ");
  return [" ", Object.assign(tag(session.awaits_acknowledge ? "amber" : "green", `session: ${state}`), { title: session.session ?? "" })];
}

function iceTags(ice) {
  if (!ice) return [];
  const label = ice.waiting.length ? tag("amber", `ICE: awaits ${ice.waiting.join(", ")}`) : tag("green", "ICE");
  return [" ", Object.assign(label, { title: count(ice.checks, "check") })];
}

// In an MCVideo call, each sender with the number of its receivers.
function receptions({ leg, receiver_count, receivers }) {
  return Object.assign(faint(`${leg} to ${count(receiver_count, "receiver")} `), { title: receivers.join(", ") });
}

const CALLS = {
  Call: call => Object.assign(element("button", "", call.name), { ariaCurrent: String(call.name === chosen) }),
  Role: call => call.sessions ? `${call.role}, ${count(call.sessions, "session")}` : call.role,
  Group: call => call.group ?? faint(call.sessions ? "none" : "private"),
  Legs: call => figure(call.legs),
  Media: call => call.media_mode,
  "Can decrypt": call => call.decryptable ? "yes" : "no",
  Talking: call => [...participants(call.floor?.talkers, "green"), ...(call.floor?.transmissions ?? []).map(receptions)],
  Waiting: call => participants(call.floor?.queue, "amber"),
};
const HOPS = {
  Leg: hop => Object.assign(element("b", "", hop.leg), { title: hop.user ?? "" }),
  Hop: hop => [hop.listening ? "peer, on MBMS" : hop.hop, ...sessionTags(hop.session), ...iceTags(hop.ice)],
  Address: hop => Object.assign(element("span", "", hop.media ?? "none"), { title: `RTCP: ${hop.rtcp ?? "none"}\nFloor control: ${hop.floor ?? "none"}` }),
  "Gateway's ports": ({ local }) => Object.assign(element("span", "", [local?.media, local?.floor].map(address => address?.split(":").at(-1)).join(" / ")), { title: `Media: ${local?.media}\nRTCP: ${local?.rtcp ?? "none"}\nFloor control: ${local?.floor}` }),
  Key: hop => hop.cut_off ? tag("red", `${hop.floor_key}: cut off`) : hop.floor_key ?? tag("amber", "clear"),
  "Voice in / out": ({ packets, video }) => [traffic(packets), video ? faint(` video ${traffic(video.packets)}`) : ""],
  "Floor in / out": ({ packets }) => `${figure(packets.floor_received)} / ${figure(packets.floor_sent)}`,
  Lost: hop => hop.lost ? tag("amber", figure(hop.lost)) : "0",
  Jitter: hop => `${hop.jitter_ms.toFixed(1)} ms`,
  Heard: hop => hop.last_packet_at_ms ? `${span(Date.now() - hop.last_packet_at_ms)} ago` : faint("never"),
  Drops: hop => [
    // A node of the first release sends no warnings.
    ...(hop.warnings ?? []).map(({ code, detail }) => Object.assign(tag("amber", code), { title: detail })),
    ...Object.entries(hop.drops).map(([reason, drops]) => tag("red", `${reason} ${figure(drops)}`)),
    ...Object.entries(hop.video?.drops ?? {}).map(([reason, drops]) => tag("red", `video: ${reason} ${figure(drops)}`)),
    ...(hop.last_send_failure ? [tag("red", `unsent ${figure(hop.packets.send_failed)}: ${hop.last_send_failure}`)] : []),
  ],
  "Last refused": hop => [hop.last_refused_mki && `MKI ${hop.last_refused_mki}`, hop.last_wrong_source && `from ${hop.last_wrong_source}`].filter(Boolean).join(", "),
};
const KEYS = {
  Key: key => key.name,
  Purpose: key => key.purpose.toUpperCase(),
  State: key => tag(key.state === "expired" ? "red" : "green", key.state),
  Expires: key => {
    const left = new Date(key.expires_at) - Date.now();
    return Object.assign(element("span", "", left > 0 ? `in ${span(left)}` : `${span(-left)} ago`), { title: key.expires_at });
  },
};
const BEARERS = {
  Bearer: bearer => bearer.name,
  TMGI: bearer => bearer.tmgi,
  "Free subchannels": bearer => !bearer.subchannels ? faint("it has none") : tag(bearer.free ? "green" : "amber", `${bearer.free} of ${bearer.subchannels}`),
};

async function get(path, headers) {
  const response = await fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw Object.assign(new Error(problem.detail ?? `status ${response.status}`), { status: response.status });
}

async function api(path) {
  // A header holds octets, and a token may be any text.
  const token = String.fromCharCode(...new TextEncoder().encode(sessionStorage.token));
  return (await get(`v1/${path}`, { Authorization: `Bearer ${token}` })).json();
}

function showState(colour, text) {
  if ($("#state").textContent !== text) Object.assign($("#state"), { className: `tag ${colour}`, textContent: text });
}

// Returns the gateway's fault, if it has one.
async function showMetrics() {
  const lines = (await (await get("metrics")).text()).split("\n").filter(line => line.startsWith("mcx_"));
  const metrics = Object.fromEntries(lines.map(line => line.split(" ")).map(([series, value]) => [series, Number(value)]));
  $("#version").textContent = lines.find(line => line.startsWith("mcx_build_info"))?.split('"')[1];
  $("#summary").textContent = ["call", "leg", "key", "worker"].map(noun => count(metrics[`mcx_${noun}s`] ?? 0, noun)).join(" · ");
  $("#charts").replaceChildren(...charts(metrics));
  return FAULTS.find(([gauge, value]) => metrics[gauge] === value)?.[2];
}

async function showData() {
  const mine = ++turn;
  if (!sessionStorage.token) return;
  const ended = error => error.status === 404 ? null : Promise.reject(error);
  const [overview, hops] = await Promise.all([
    api(`overview?${callPages.query()}`),
    chosen && api(`calls/${encodeURIComponent(chosen)}/hops?${hopPages.query()}`).catch(ended),
  ]);
  // A slow answer must not replace a later one.
  if (mine !== turn) return;
  table("#calls", CALLS, overview.calls);
  callPages.show(overview.next);
  $("#chosen").textContent = hops ? chosen : `${chosen} (ended)`;
  table("#hops", HOPS, hops?.items ?? []);
  hopPages.show(hops?.next);
  for (const [section, columns, items, total] of [
    ["#keys", KEYS, overview.expiring_keys, overview.expiring_key_count],
    ["#bearers", BEARERS, overview.bearers, overview.bearer_count],
  ]) {
    table(section, columns, items);
    $(`${section} .bar span`).textContent = total > items.length ? `${items.length} of ${figure(total)}` : "";
  }
}

// Returns what went wrong, if anything did.
async function refresh() {
  let fault;
  try {
    await showData();
  } catch (error) {
    if (error.status !== 401) fault = `No answer: ${error.message}`;
    else {
      delete sessionStorage.token;
      Object.assign($("#hint"), { className: "red", textContent: "That token is not valid." });
    }
  }
  $("#login").hidden = Boolean(sessionStorage.token);
  $("#data").hidden = $("#logout").hidden = !sessionStorage.token;
  $("#hops").hidden = !chosen;
  return fault;
}

async function choose(call) {
  [chosen, hopPages.trail, hopPages.search.value] = [call, [], ""];
  await refresh();
  $("#hops").scrollIntoView({ block: "nearest" });
}

// The fragment never reaches a server, and is taken out of the address bar at once.
function readFragment() {
  const fragment = new URLSearchParams(location.hash.slice(1));
  if (fragment.has("token")) sessionStorage.token = fragment.get("token");
  chosen = fragment.get("call");
  history.replaceState(null, "", location.pathname);
}

async function poll() {
  if (!document.hidden) {
    const faults = await Promise.all([showMetrics().catch(error => `No answer: ${error.message}`), refresh()]);
    const fault = faults.find(Boolean);
    showState(fault ? "red" : "green", fault ?? "Healthy");
  }
  setTimeout(poll, INTERVAL_MS);
}

$("#login").onsubmit = event => {
  event.preventDefault();
  [sessionStorage.token, $("#token").value] = [$("#token").value.trim(), ""];
  refresh();
};
$("#logout").onclick = () => {
  delete sessionStorage.token;
  location.reload();
};
$("#calls table").onclick = ({ target }) => {
  if (target.tagName === "BUTTON") choose(target.textContent);
};
$("#close").onclick = () => choose(null);
onhashchange = readFragment;
readFragment();
poll();
