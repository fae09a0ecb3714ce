// Whatever comes from the gateway enters the page as text nodes, never as markup.
"use strict";
const INTERVAL_MS = 1000, POINTS = 60, MAX_LEGS = 100;
const $ = id => document.getElementById(id);
const fragment = new URLSearchParams(location.hash.slice(1));
if (fragment.has("token")) sessionStorage.token = fragment.get("token");
history.replaceState(null, "", location.pathname);
const view = { after: "", next: null, call: fragment.get("call"), previous: null, points: [] };

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

// An unchanged table is left alone, so that a selection or the keyboard's focus survives.
function table(id, heads, rows, first = text => text) {
  const content = JSON.stringify(rows);
  if ($(id).shown === content) return;
  $(id).shown = content;
  const row = cells => element("tr", ...cells.map((cell, column) => element("td", column ? cell ?? "" : first(cell))));
  $(id).replaceChildren(...(rows.length ? [element("tr", ...heads.map(head => element("th", head))), ...rows.map(row)] : [element("tr", element("td", "None"))]));
}

async function api(path) {
  const response = await fetch(`v1/${path}`, { headers: { Authorization: `Bearer ${sessionStorage.token}` } });
  if (response.status === 401) delete sessionStorage.token;
  if (!response.ok) throw Object.assign(new Error((await response.json()).detail), { status: response.status });
  return response.json();
}

function chart(title, caption, column) {
  const top = Math.max(1e-9, ...view.points.map(point => point[column]));
  const [svg, line] = ["svg", "polyline"].map(tag => document.createElementNS("http://www.w3.org/2000/svg", tag));
  const step = 100 / Math.max(9, view.points.length - 1);
  svg.setAttribute("viewBox", "0 0 100 22");
  svg.setAttribute("preserveAspectRatio", "none");
  line.setAttribute("points", view.points.map((point, x) => `${x * step},${21 - 20 * point[column] / top}`).join(" "));
  svg.append(line);
  return element("figure", element("figcaption", element("b", title), caption), svg);
}

async function showMetrics() {
  const lines = (await (await fetch("metrics")).text()).split("\n").filter(line => line.startsWith("mcx_"));
  const now = { at: Date.now(), ...Object.fromEntries(lines.map(line => line.split(" ")).map(([series, value]) => [series, Number(value)])) };
  const before = view.previous ?? now, seconds = (now.at - before.at) / 1000 || 1;
  const rise = series => Math.max(0, now[series] - before[series]) / seconds;
  const named = name => Object.keys(now).filter(series => series.startsWith(name));
  const rate = name => named(name).reduce((sum, series) => sum + rise(series), 0);
  const grants = rate("mcx_floor_grant_seconds_count{queued=\"false\"");
  const grantMs = grants ? 1000 * rate("mcx_floor_grant_seconds_sum{queued=\"false\"") / grants : view.points.at(-1)?.[2] ?? 0;
  if (view.previous) view.points = [...view.points.slice(1 - POINTS), [rate("mcx_packets_sent"), rate("mcx_packets_dropped"), grantMs]];
  view.previous = now;
  const reasons = named("mcx_packets_dropped").filter(rise).map(series => `${series.split('"')[1]} ${rise(series).toFixed(0)}`);
  $("summary").textContent = `${now.mcx_calls} calls, ${now.mcx_legs} legs, ${now.mcx_keys} keys, ${now.mcx_ports_open} ports`;
  $("state").textContent = !now.mcx_healthy ? "A worker has failed" : now.mcx_store_failing ? "The store is failing" : now.mcx_draining ? "Draining" : "";
  $("charts").replaceChildren(
    chart("Packets a second", `${rate("mcx_packets_received").toFixed(0)} in, ${rate("mcx_packets_sent").toFixed(0)} out`, 0),
    chart("Drops a second", reasons.join(", ") || "none", 1),
    chart("Time to grant", `${grantMs.toFixed(2)} ms on average`, 2));
}

async function showCalls() {
  const overview = await api(`overview?${new URLSearchParams({ search: $("search").value, after: view.after })}`);
  const legs = list => list?.map(entry => entry.leg + (entry.urgency === "normal" ? "" : ` (${entry.urgency})`)).join(", ");
  const link = name => Object.assign(element("button", name), { onclick: () => { view.call = name; refresh().then(() => $("detail").scrollIntoView()); } });
  table("calls", ["Call", "Role", "Group", "Legs", "Can decrypt", "Talking", "Waiting"],
    overview.calls.map(call => [call.name, call.role, call.group ?? "private", call.legs, call.decryptable ? "yes" : "no", legs(call.floor?.talkers), legs(call.floor?.queue)]), link);
  table("keys", ["Key", "Purpose", "State", "Expires"], overview.expiring_keys.map(key => [key.name, key.purpose, key.state, new Date(key.expires_at).toLocaleString()]));
  table("bearers", ["Bearer", "TMGI", "Subchannels", "Free"], overview.bearers.map(bearer => [bearer.name, bearer.tmgi, bearer.subchannels, bearer.free]));
  [view.next, $("next").disabled, $("first").disabled] = [overview.next, !overview.next, !view.after];
}

async function showHops() {
  const path = `calls/${encodeURIComponent(view.call)}`;
  const [legs, status] = await Promise.all([api(`${path}/legs?limit=${MAX_LEGS}`), api(`${path}/status`)]);
  const row = (leg, side) => {
    const hop = status.legs[leg.name][side], heard = hop.last_packet_at_ms;
    return [leg.name, side, hop.media, leg[side].floor_key ?? "clear", `${hop.packets.media_received} / ${hop.packets.media_sent}`,
      `${hop.packets.floor_received} / ${hop.packets.floor_sent}`, hop.lost, hop.jitter_ms, heard ? new Date(heard).toLocaleTimeString() : "never",
      Object.entries(hop.drops).map(entry => entry.join(" ")).join(", "), hop.last_refused_mki];
  };
  $("chosen").textContent = `Hops of ${view.call}${legs.next ? ` (first ${MAX_LEGS} legs)` : ""}`;
  table("hops", ["Leg", "Hop", "Address", "Key", "Voice in / out", "Floor in / out", "Lost", "Jitter, ms", "Last packet", "Drops", "Refused MKI"],
    legs.items.flatMap(leg => ["peer", "upstream"].filter(side => leg[side] && status.legs[leg.name]?.[side]).map(side => row(leg, side))));
}

async function refresh(withMetrics) {
  try {
    if (withMetrics) await showMetrics();
    if (sessionStorage.token) await showCalls();
    if (sessionStorage.token && view.call) await showHops();
  } catch (error) {
    if (error.status === 404) view.call = null;
    else $("state").textContent = error.status === 401 ? "That token is not valid" : `No answer: ${error.message}`;
  }
  [$("login").hidden, $("data").hidden, $("detail").hidden] = [!!sessionStorage.token, !sessionStorage.token, !view.call];
}

const turnTo = after => { view.after = after; refresh(); };
$("login").onsubmit = event => { event.preventDefault(); sessionStorage.token = $("token").value.trim(); refresh(); };
$("search").oninput = $("first").onclick = () => turnTo("");
$("next").onclick = () => turnTo(view.next);
(async function poll() { await refresh(true); setTimeout(poll, INTERVAL_MS); })();
