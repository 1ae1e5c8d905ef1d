// Draws a table panel with Grafana's own transformations, overrides and table component.
import * as grafana from "@grafana/data";
import { initPluginTranslations } from "@grafana/i18n";
import { GlobalStyles } from "@grafana/ui";
import { TableNG } from "@grafana/ui/unstable";
import { createElement } from "react";
import { createRoot } from "react-dom/client";
import { lastValueFrom } from "rxjs";

// The Grafana server fills these two registries when it starts.
const transformers = new Map(Object.values(grafana.standardTransformers).map((t) => [t.id, t]));
grafana.standardTransformersRegistry.setInit(() =>
  [...transformers].map(([id, transformation]) => ({ id, name: id, transformation })),
);
const STANDARD = ["unit", "decimals", "min", "max", "noValue", "mappings", "color"];
const CUSTOM = ["width", "minWidth", "cellOptions", "wrapText"].map((id) => `custom.${id}`);
const fieldConfigRegistry = new grafana.FieldConfigOptionsRegistry(() =>
  [...STANDARD, ...CUSTOM].map((id) => ({
    id,
    path: id.replace("custom.", ""),
    isCustom: CUSTOM.includes(id),
    process: grafana.identityOverrideProcessor,
    shouldApply: () => true,
  })),
);
document.body.style.margin = 0;
const root = createRoot(document.body.appendChild(document.createElement("div")));

window.drawTable = async ({ panel, frames, timeZone, mode }) => {
  await initPluginTranslations("check");
  const theme = grafana.createTheme({ colors: { mode } });
  const input = frames.map((frame) => grafana.createDataFrame(frame));
  const [data] = grafana.applyFieldOverrides({
    data: await lastValueFrom(grafana.transformDataFrame(panel.transformations, input)),
    fieldConfig: panel.fieldConfig,
    fieldConfigRegistry,
    replaceVariables: (text) => text,
    theme,
    timeZone,
  });
  grafana.cacheFieldDisplayNames([data]);
  const size = { width: innerWidth, height: innerHeight };
  const table = createElement(TableNG, { data, cellHeight: panel.options.cellHeight, ...size });
  const frame = createElement("div", { style: size }, table);
  root.render(createElement(grafana.ThemeContext.Provider, { value: theme }, createElement(GlobalStyles), frame));
};
