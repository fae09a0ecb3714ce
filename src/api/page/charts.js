// The charts: the last minute of /metrics, as differences between one reading and the next.
const POINTS = 60, FEWEST_POINTS = 15, WIDTH = 100, HEIGHT = 30;
const DROP_COLOURS = ["red", "amber", "violet", "blue", "green"];
const samples = [];
let previous;

// Strings become text nodes, never markup.
export function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

export const figure = value => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 2 : 0 });

function drawn(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// Each line is a label, a colour, and a function that picks its value from a sample, if it has one.
function chart(title, lines, otherwise) {
  const step = WIDTH / (Math.max(FEWEST_POINTS, samples.length) - 1);
  const plots = lines.map(([label, colour, pick]) => {
    const points = samples.map((sample, index) => [WIDTH - (samples.length - 1 - index) * step, pick(sample)]);
    return { label, colour, points: points.filter(([, value]) => value !== undefined) };
  }).filter(plot => plot.points.length);
  const peak = Math.max(0, ...plots.flatMap(plot => plot.points.map(([, value]) => value)));
  const shapes = plots.map(({ colour, points }) => {
    const line = points.map(([x, value]) => `${x},${HEIGHT - (HEIGHT - 1) * value / (peak || 1)}`).join(" ");
    const area = `${points[0][0]},${HEIGHT} ${line} ${points.at(-1)[0]},${HEIGHT}`;
    return drawn("g", { class: colour }, drawn("polygon", { points: area }), drawn("polyline", { points: line }));
  });
  const legend = plots.map(plot => element("span", plot.colour, `${plot.label} `, element("b", "", figure(plot.points.at(-1)[1]))));
  return element("figure", "",
    element("figcaption", "", element("b", "", title), element("span", "faint", plots.length ? `peak ${figure(peak)}` : "")),
    drawn("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": true }, ...shapes),
    element("div", "legend", ...(legend.length ? legend : [element("span", "faint", samples.length ? otherwise : "measuring")])));
}

function sample(before, now, seconds) {
  const named = start => Object.keys(now).filter(series => series.startsWith(start));
  // A restart takes the counters back to zero.
  const rate = start => named(start).reduce((sum, series) => sum + Math.max(0, now[series] - (before[series] ?? 0)), 0) / seconds;
  const drops = named("mcx_packets_dropped_total").map(series => [series.split('"')[1], rate(series)]);
  const grants = rate('mcx_floor_grant_seconds_count{queued="false"');
  return {
    received: rate("mcx_packets_received_total"),
    sent: rate("mcx_packets_sent_total"),
    drops: Object.fromEntries([...drops, ["kernel", rate("mcx_kernel_drops_total")]].filter(([, value]) => value)),
    grantMs: grants ? 1000 * rate('mcx_floor_grant_seconds_sum{queued="false"') / grants : undefined,
  };
}

export function charts(metrics) {
  const at = performance.now();
  if (previous) samples.push(sample(previous.metrics, metrics, (at - previous.at) / 1000));
  if (samples.length > POINTS) samples.shift();
  previous = { metrics, at };
  const reasons = [...new Set(samples.flatMap(one => Object.keys(one.drops)))].sort();
  const dropLine = (reason, index) => [reason, DROP_COLOURS[index % DROP_COLOURS.length], one => one.drops[reason] ?? 0];
  return [
    chart("Packets a second", [["in", "green", one => one.received], ["out", "blue", one => one.sent]], "measuring"),
    chart("Drops a second", reasons.map(dropLine), "none"),
    chart("Time to grant, ms", [["mean, unqueued", "violet", one => one.grantMs]], "no grants without queueing"),
  ];
}
