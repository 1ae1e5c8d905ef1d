// Reads a panel and its frames from each line of input, and answers with what it would show.
// Transformations, overrides, value mappings, units and links are all Grafana's own code.
const { JSDOM } = require("jsdom");
const { createInterface } = require("node:readline");

const { window } = new JSDOM("", { url: "http://localhost/" });
Object.assign(globalThis, { window, document: window.document });
console.info = console.log = console.error; // standard output is for answers

const grafana = require(`grafana-data-${process.argv[2]}`);
const { lastValueFrom } = require("rxjs");
const theme = grafana.createTheme();

// The Grafana server fills these two registries when it starts.
const transformers = new Map(Object.values(grafana.standardTransformers).map((t) => [t.id, t]));
grafana.standardTransformersRegistry.setInit(() =>
  [...transformers.values()].map((transformer) => ({
    id: transformer.id,
    name: transformer.name,
    transformation: process.argv[2] === "12" ? transformer : async () => transformer,
  })),
);
const STANDARD = ["unit", "decimals", "min", "max", "noValue", "mappings", "color", "links"];
const fieldConfigRegistry = new grafana.FieldConfigOptionsRegistry(() =>
  [...STANDARD, "custom.insertNulls"].map((id) => ({
    id,
    path: id.replace("custom.", ""),
    isCustom: id.startsWith("custom."),
    process: grafana.identityOverrideProcessor,
    shouldApply: () => true,
  })),
);
grafana.locationUtil.initialize({
  config: { appSubUrl: "" },
  getVariablesUrlParams: () => ({}),
  getTimeRangeForUrl: () => ({}),
});

function replaceVariables(text, scoped) {
  return text.replace(/\$\{__data\.fields\.(\w+)\}/g, (_, name) => {
    const { frame, rowIndex } = scoped.__dataContext.value;
    return String(grafana.getFieldDisplayValuesProxy({ frame, rowIndex })[name]?.text);
  });
}

function describe(field, frame, frames) {
  return {
    name: grafana.getFieldDisplayName(field, frame, frames),
    type: field.type,
    values: field.values,
    texts: field.values.map((value) => grafana.formattedValueToString(field.display(value))),
    links: field.config.links?.length
      ? field.values.map((_, valueRowIndex) => field.getLinks({ valueRowIndex })[0].href)
      : null,
  };
}

async function draw({ panel, frames, from, to, timeZone }) {
  const steps = panel.transformations ?? [];
  for (const { id } of steps) {
    if (!transformers.has(id)) throw new Error(`Grafana would skip the unknown step ${id}`);
  }
  const input = frames.map((frame) => grafana.createDataFrame(frame));
  const { fieldConfig } = panel;
  const context = { fieldConfig, fieldConfigRegistry, replaceVariables, theme, timeZone };
  const transformed = await lastValueFrom(grafana.transformDataFrame(steps, input));
  let data = grafana.applyFieldOverrides({ data: transformed, ...context });
  if (panel.type === "stat") {
    const { reduceOptions } = panel.options;
    const shown = grafana.getFieldDisplayValues({ data, reduceOptions, ...context });
    return shown.map(({ display }) => grafana.formattedValueToString(display));
  }
  if (["state-timeline", "timeseries"].includes(panel.type)) {
    const range = { refFieldPseudoMin: from, refFieldPseudoMax: to };
    data = data.map((frame) => grafana.applyNullInsertThreshold({ frame, ...range }));
  }
  return data.map((frame) => frame.fields.map((field) => describe(field, frame, data)));
}

function choose({ regex, values }) {
  const matches = values.map((value) => grafana.stringToJsRegex(regex).exec(value));
  return matches.filter(Boolean).map((m) => [m.groups?.value ?? m[1], m.groups?.text ?? m[1]]);
}

(async () => {
  for await (const line of createInterface({ input: process.stdin })) {
    const request = JSON.parse(line);
    const answer = request.panel ? await draw(request) : choose(request);
    process.stdout.write(`${JSON.stringify(answer)}\n`);
  }
})();
