// The profiler. The page defines INPUTS, CONSTRAINTS and RESPONSES. Users' text is only ever set as text.

const STEPS = 40; // along a curve
const LOG_STEPS = 300; // of a slider in logs
const BOX = { width: 260, height: 130, left: 46, right: 250, top: 8, bottom: 110 };
const LETTER = 7; // the width of a digit on an axis
const LONGEST_TICK = 7; // letters, past which an exponent is used if that is shorter
const MOST_LABELS = 5; // of levels under a chart
const LABEL_ROOM = 36; // letters that they share
const DWARFED = 10; // a limit is, by values so many times as large
const ROUNDING = 1e-9; // of a constraint's terms
let setting = INPUTS.map((input) => input.value);

function add(parent, tag, attributes = {}, text = "") {
  const drawn = tag === "svg" || parent instanceof SVGElement;
  const element = drawn
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const longest = (texts) => Math.max(...texts.map((text) => text.length));
const rounded = (value, digits) => Number(value.toPrecision(digits));

// Four digits, and more where the differences that matter are small beside the value.
function shown(value, difference, least = 4) {
  const needed = Math.ceil(Math.log10(Math.abs(value) / difference)) + 2;
  return String(rounded(value, Number.isFinite(needed) ? clamp(needed, least, 12) : least));
}

// A cost that is linear in the inputs. A text input counts by the number of its level.
function linear(constant, slopes) {
  const number = (value, i) => (typeof value === "number" ? value : INPUTS[i].levels.indexOf(value));
  return (...values) => values.reduce((sum, value, i) => sum + slopes[i] * number(value, i), constant);
}

function excessOf({ slopes, bound }, values) {
  const terms = [-bound, ...slopes.map((slope, i) => (slope ? slope * values[i] : 0))];
  const excess = terms.reduce((sum, term) => sum + term);
  return Math.abs(excess) > ROUNDING * Math.max(...terms.map(Math.abs)) ? excess : 0;
}

function brokenBy(values) {
  const holds = { "<": (excess) => excess < 0, "<=": (excess) => excess <= 0, "==": (excess) => !excess };
  return CONSTRAINTS.find((constraint) => !holds[constraint.relation](excessOf(constraint, values)));
}

// The nearest value that a numeric input can take.
function allowed({ low, high, step, stepped }, value) {
  const onStep = () => rounded(low + Math.round((value - low) / step) * step, 15);
  return clamp(stepped ? onStep() : value, low, high);
}

// The setting with one input moved. Inputs that an equality ties to it give way in proportion.
function moved(i, value) {
  const values = setting.map((held, j) => (j === i ? value : held));
  for (const tie of CONSTRAINTS.filter((each) => each.relation === "==")) {
    const weightsUpTo = (ends) => INPUTS.map(({ low, levels }, j) =>
      (j === i || levels ? 0 : tie.slopes[j] ** 2 * (ends[j] - low)));
    let weights = weightsUpTo(values);
    if (!weights.some(Boolean)) weights = weightsUpTo(INPUTS.map(({ high }) => high));
    weights.forEach((weight, j) => {
      if (!weight) return;
      const share = weight / weights.slice(j).reduce((sum, each) => sum + each);
      const exact = values[j] - (share * excessOf(tie, values)) / tie.slopes[j];
      values[j] = allowed(INPUTS[j], rounded(exact, 12));
    });
  }
  return values;
}

function predict(response, values) {
  const point = response.inputs.map((name) => values[INPUTS.findIndex((i) => i.name === name)]);
  const [meanAt, logWidthAt, leanAt] = response.functions;
  const mean = meanAt(...point);
  if (!logWidthAt) return { mean, low: mean, high: mean };
  const width = Math.exp(logWidthAt(...point));
  const low = mean - width * clamp(leanAt(...point), 0, 1);
  const [least, most] = response.bounds;
  return { mean, low: Math.max(low, least ?? low), high: Math.min(low + width, most ?? Infinity) };
}

// Where a value lies along its input, from 0 to 1.
function placeOf(input, value) {
  if (input.levels) return (input.levels.indexOf(value) + 0.5) / input.levels.length;
  const warp = (v) => (input.shift === null ? v : Math.log(v + input.shift));
  return (warp(value) - warp(input.low)) / (warp(input.high) - warp(input.low)) || 0;
}

function valueAt(input, place) {
  const { low, high, shift } = input;
  const even = low + place * (high - low);
  const value = shift === null ? even : (low + shift) * ((high + shift) / (low + shift)) ** place - shift;
  return allowed(input, value);
}

function sweep(response, i) {
  const input = INPUTS[i];
  const values = input.levels ?? Array.from({ length: STEPS + 1 }, (_, k) => valueAt(input, k / STEPS));
  return [...new Set(values)]
    .map((value) => moved(i, value))
    .filter((values) => !brokenBy(values))
    .map((values) => ({ place: placeOf(input, values[i]), ...predict(response, values) }));
}

// Round values that hold all of these, three to six of them.
function ticksFor(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const span = Math.max(high - low, 1e-9 * Math.abs(high)) || 1;
  const power = 10 ** Math.floor(Math.log10(span / 4));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= span / 4);
  const first = Math.floor(low / step);
  const count = Math.max(Math.ceil(high / step) - first, 1) + 1;
  return Array.from({ length: count }, (_, k) => rounded((first + k) * step, 12));
}

// In logs, if a limit would otherwise lie on the floor of the charts.
function axisFor(heights, limits) {
  const values = [...heights.filter(Number.isFinite), ...limits];
  const [least, most, limit] = [Math.min(...values), Math.max(...values), Math.min(...limits)];
  if (least < 0 || !(0 < limit && limit < most / DWARFED)) return { ticks: ticksFor(values), warp: (v) => v };
  const first = Math.floor(Math.log10(Math.max(least, limit / DWARFED)));
  const count = Math.ceil(Math.log10(most)) - first + 1;
  const ticks = Array.from({ length: count }, (_, k) => Number(`1e${first + k}`));
  return { ticks, warp: (v) => Math.log(Math.max(v, ticks[0])) };
}

function tickTexts(ticks) {
  const [plain, short] = [ticks.map(String), ticks.map((tick) => (tick ? tick.toExponential() : "0"))];
  return longest(plain) > Math.max(LONGEST_TICK, longest(short)) ? short : plain;
}

function drawChart(svg, input, value, points, now, { ticks, warp }, limits) {
  const texts = tickTexts(ticks);
  const left = Math.max(BOX.left, LETTER * (longest(texts) + 1));
  const x = (place) => left + place * (BOX.right - left);
  const share = (v) => (warp(v) - warp(ticks[0])) / (warp(ticks.at(-1)) - warp(ticks[0]));
  const y = (v) => BOX.bottom - share(v) * (BOX.bottom - BOX.top);
  const level = (v, kind) => add(svg, "path", { class: kind, d: `M${left},${y(v)}H${BOX.right}` });
  const label = (place, text, anchor) =>
    add(svg, "text", { x: x(place), y: BOX.height - 5, "text-anchor": anchor }, text);
  svg.replaceChildren();
  ticks.forEach((tick, k) => {
    level(tick, "rule");
    add(svg, "text", { x: left - 4, y: y(tick) + 4, "text-anchor": "end" }, texts[k]);
  });
  const usable = points.filter((point) => Number.isFinite(point.low + point.high));
  const half = 0.3 / points.length; // of a level's bar
  const widened = (point) => [-half, half].map((by) => ({ ...point, place: point.place + by }));
  for (const piece of input.levels ? usable.map(widened) : [usable]) {
    const line = (key) => piece.map((point) => `${x(point.place)},${y(point[key])}`);
    add(svg, "polygon", { class: "band", points: [...line("low"), ...line("high").reverse()].join(" ") });
    add(svg, "polyline", { class: "curve", points: line("mean").join(" ") });
  }
  for (const limit of limits) level(limit.value, "limit");
  if (!brokenBy(setting)) add(svg, "circle", { class: "here", r: 3.5, cx: x(placeOf(input, value)), cy: y(now.mean) });
  if (!input.levels) {
    label(0, shown(input.low, input.high - input.low, 3), "start");
    label(1, shown(input.high, input.high - input.low, 3), "end");
    return;
  }
  const named = input.levels.length <= MOST_LABELS ? input.levels : [value];
  for (const each of named) {
    label(placeOf(input, each), String(each).slice(0, LABEL_ROOM / input.levels.length + 1), "middle");
  }
}

function showReadout(response, now) {
  const { readout } = response;
  const width = now.high - now.low;
  readout.replaceChildren();
  add(readout, "span", {}, response.name);
  const broken = brokenBy(setting);
  if (broken) return add(readout, "span", { class: "broken" }, `: none, as this setting breaks ${broken.text}`);
  add(readout, "output", { "data-value": now.mean }, shown(now.mean, width || Math.abs(now.mean) / 1000));
  const ends = `(${shown(now.low, width, 3)} to ${shown(now.high, width, 3)})`;
  const known = response.functions[1] !== null;
  add(readout, "span", { "data-low": now.low, "data-high": now.high }, known ? ends : "");
  for (const { sign, value } of response.limits) {
    const past = [now.low, now.high].filter((end) => sign * (end - value) > 0).length;
    if (past === 1) add(readout, "span", { class: "near" }, ` is near its limit of ${value}`);
    if (past === 2) add(readout, "span", { class: "broken" }, ` breaks its limit of ${value}`);
  }
}

function update() {
  INPUTS.forEach((input, i) => input.show(setting[i]));
  for (const response of RESPONSES) {
    const now = predict(response, setting);
    const sweeps = INPUTS.map((_, i) => sweep(response, i));
    const heights = [now, ...sweeps.flat()].flatMap((point) => [point.low, point.high]);
    const axis = axisFor(heights, response.limits.map((limit) => limit.value));
    showReadout(response, now);
    response.charts.forEach((svg, i) =>
      drawChart(svg, INPUTS[i], setting[i], sweeps[i], now, axis, response.limits));
  }
}

function addMenu(card, input, i) {
  const menu = add(card, "select", { "aria-label": input.label });
  for (const level of input.levels) add(menu, "option", {}, String(level));
  input.show = (value) => (menu.selectedIndex = input.levels.indexOf(value));
  menu.oninput = menu.onchange = () => {
    setting = moved(i, input.levels[menu.selectedIndex]);
    update();
  };
}

function addSlider(card, heading, input, i) {
  const { low, high, step } = input;
  const inLogs = input.shift !== null && !input.stepped;
  const onStep = (count) => rounded(count * step, 12);
  const inner = [Math.ceil(rounded(low / step, 12)), Math.floor(rounded(high / step, 12))].map(onStep);
  const [min, max] = input.stepped ? [low, high] : inner;
  const range = inLogs ? { min: 0, max: LOG_STEPS, step: 1 } : { min, max, step };
  const box = add(heading, "input", { type: "number", min: low, max: high, step: input.stepped ? step : "any" });
  const slider = add(card, "input", { type: "range", "aria-label": input.label, ...range });
  input.show = (value) => {
    box.value = rounded(value, 10);
    slider.value = inLogs ? LOG_STEPS * placeOf(input, value) : value;
  };
  function set(value) {
    setting = moved(i, allowed(input, value));
    update();
  }
  slider.oninput = () =>
    set(inLogs ? rounded(valueAt(input, slider.value / LOG_STEPS), 3) : slider.valueAsNumber);
  box.onchange = () => set(Number.isFinite(box.valueAsNumber) ? box.valueAsNumber : setting[i]);
}

for (const response of RESPONSES) {
  response.readout = add(document.getElementById("readouts"), "div");
  response.charts = [];
}
INPUTS.forEach((input, i) => {
  const card = add(document.getElementById("controls"), "div", { class: "control" });
  const heading = add(card, "label", {}, input.label);
  if (input.levels) addMenu(card, input, i);
  else addSlider(card, heading, input, i);
  for (const response of RESPONSES) {
    add(card, "small", {}, response.name);
    const about = { role: "img", "aria-label": `${response.name} against ${input.label}` };
    response.charts.push(add(card, "svg", { viewBox: `0 0 ${BOX.width} ${BOX.height}`, ...about }));
  }
});
update();
