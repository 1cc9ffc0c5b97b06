// The service's messages name the API's fields and options. The page names them as the form does.

import { COLUMNS } from "./columns.js";
import { RULES } from "./format.js";

const OPTIONS = {
  arrival_rate: "Arrival rate",
  detection_delay: "Time to notice an outage",
  balancer_count: "Number of balancers",
  objective: "Minimise",
  format: "Balancer",
  balancer_version: "Balancer's version",
  max_load: "Highest load",
  max_loss: "Most jobs lost",
  min_share: "Least share",
  surge: "Surge to stay safe in",
  slow_node: "Slow node to stay safe with",
  precision: "A simulation's precision",
  name: "Upstream to write",
  health_path: "Path to check",
  retry_posts: "Let retries repeat a POST",
  failover: "Also write better failover",
  survive: "Overload no node during any one outage",
  target: "Target",
};
const NODE_FIELDS = Object.fromEntries(COLUMNS.flatMap(({ title, fields }) => Object.keys(fields).map((field) => [field, title])));
const LABELS = new Map(Object.entries({ ...OPTIONS, ...NODE_FIELDS, dispatch: "Its rule now", degraded: "Slow spells" }));

// Names that have no control, or that read better as plain words.
const IN_PROSE = new Map([
  ["arrival_rate", "arrival rate"],
  ["service_shape", "shape of the service time"],
  ["loss_probability", "the share of lost jobs"],
  ["capacity_range", "the plot"],
]);

const PHRASES = [
  [/service_rate or service_time/g, "service_time"],
  [/ \((or (mtt[fr]|repair_rate)|--[\w-]+)\)/g, ""],
  [/(?<=(?:^|[Nn]ode \d+): )[a-z]+(?= )/g, (field) => fieldLabel(field)],
  [/\bthe fleet in the file\b/g, "your fleet"],
  [/ For a table of nodes, give it as an option\./g, ""],
  [/\b[Ss]et (retry_posts|failover|survive)(?: to |=)true/g, (phrase, option) => `${phrase[0] === "S" ? "Tick" : "tick"} ${option}`],
  [/\b([Uu])se survive\b/g, (_, initial) => `${initial === "U" ? "Tick" : "tick"} survive`],
  [/\b(?:[Tt]he option (\w+)|(failover|survive)=true|(?<=[Tt]ick )(failover|survive))/g, (phrase, ...names) => quotedOption(names.find(Boolean)) ?? phrase],
];
// Names that are not also everyday words.
const API_NAME = /(?<![\w./-])(?:degraded\.\w+|[a-z]+(?:_[a-z]+)+|mt[tb][fr])(?![\w-]|\.\w)/g;
// What the user wrote, such as a node's name, stands in quotes and is left as it is.
const QUOTED = /((?<!\w)(?:'[^']*'|"[^"]*")(?!\w))/;

const quotedOption = (name) => (Object.hasOwn(OPTIONS, name) ? `“${OPTIONS[name]}”` : undefined);

export const fieldLabel = (field) => LABELS.get(field) ?? field;

function formWord(name) {
  if (Object.hasOwn(RULES, name)) return RULES[name].toLowerCase();
  if (IN_PROSE.has(name)) return IN_PROSE.get(name);
  const label = fieldLabel(name);
  return label.includes(" ") ? `“${label}”` : label;
}

export function inFormWords(message) {
  const reworded = (text) => PHRASES.reduce((done, phrase) => done.replace(...phrase), text).replace(API_NAME, formWord);
  const text = message.split(QUOTED).map((part, index) => (index % 2 ? part : reworded(part))).join("");
  return message.startsWith("arrival_rate") ? text.replace("a", "A") : text;
}

/** An answer's warnings, less the list of what came from the configuration, which the form has shown already. */
export const warningsOnPage = (warnings) => warnings.filter((warning) => !warning.startsWith("From the configuration:")).map(inFormWords);
