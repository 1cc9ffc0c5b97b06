# Two types of pod in two zones. `apportion cheapest` chooses the counts.
arrival_rate: 900/s
dispatch: least_connections
service_cv: 1.5
service_shape: lognormal
nodes:
  - {name: old-a, count: 8, min_count: 0, max_count: 30, servers: 8, service_time: 60ms, cost: $0.31/h}
  - {name: old-b, count: 8, min_count: 0, max_count: 30, servers: 8, service_time: 60ms, cost: $0.31/h}
  - {name: new-a, count: 0, max_count: 30, servers: 8, service_time: 40ms, cost: $0.52/h}
  - {name: new-b, count: 0, max_count: 30, servers: 8, service_time: 40ms, cost: $0.52/h}
shared_failures:
  - {name: zone-a, nodes: [old-a, new-a], mttf: 1y, mttr: 2h}
  - {name: zone-b, nodes: [old-b, new-b], mttf: 1y, mttr: 2h}
