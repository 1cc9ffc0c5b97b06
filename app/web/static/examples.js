const node = (name, service_time, mttf, mttr, rest) => ({ name, service_time, mttf, mttr, ...rest });

export const EXAMPLES = {
  "Four web servers": {
    arrival_rate: "520/s",
    nodes: [
      node("new-1", "20ms", "30d", "1min", { servers: 8, weight: 3, address: "192.0.2.11:8080" }),
      node("new-2", "20ms", "30d", "1min", { servers: 8, weight: 3, address: "192.0.2.12:8080" }),
      node("old", "48ms", "14d", "2min", { servers: 8, weight: 2, address: "192.0.2.13:8080" }),
      node("spot", "30ms", "1d", "30s", { servers: 6, weight: 2, address: "192.0.2.14:8080" }),
    ],
  },
  "Three model providers": {
    arrival_rate: "9/s",
    accepts_when_down: false,
    nodes: [
      node("fast", "1.2s", "5d", "20min", { servers: 8, on_failure: "flush", weight: 1, model: "openai/fast" }),
      node("large", "2s", "10d", "40min", { servers: 16, on_failure: "flush", weight: 1, model: "anthropic/large" }),
      node("in-house", "2.5s", "30d", "1h", { servers: 10, on_failure: "flush", weight: 1, model: "hosted_vllm/own" }),
    ],
  },
  "Pods with prices": {
    arrival_rate: "900/s",
    nodes: [
      { name: "small", service_time: "24ms", cores: 2, count: 6, weight: 1, min_count: 0, max_count: 30, cost: "$0.09/h" },
      { name: "large", service_time: "15ms", cores: 8, count: 2, weight: 6, min_count: 0, max_count: 10, cost: "$0.52/h" },
    ],
  },
  "A production line": {
    arrival_rate: "40/h",
    stages: [
      { name: "cut", nodes: [node("laser", "75s", "16h", "30min"), node("saw", "2min", "40h", "20min")] },
      { name: "weld", nodes: [node("robot", "1min", "8h", "45min"), node("bench", "3min", "80h", "15min")] },
    ],
  },
};
