arrival_rate: 2200/s
dispatch: least_connections
balancer: envoy
balancer_count: 3
service_cv: 1.9
service_shape: lognormal
nodes:
  - {name: old-a, count: 12, min_count: 0, max_count: 100, servers: 2, service_time: 26.7ms, cost: $0.096/h}
  - {name: old-b, count: 12, min_count: 0, max_count: 100, servers: 2, service_time: 26.7ms, cost: $0.096/h}
  - {name: old-c, count: 12, min_count: 0, max_count: 100, servers: 2, service_time: 26.7ms, cost: $0.096/h}
  - {name: mid-a, count: 5, min_count: 0, max_count: 100, servers: 2, service_time: 20.5ms, cost: $0.12/h}
  - {name: mid-b, count: 4, min_count: 0, max_count: 100, servers: 2, service_time: 20.5ms, cost: $0.12/h}
  - {name: mid-c, count: 5, min_count: 0, max_count: 100, servers: 2, service_time: 20.5ms, cost: $0.12/h}
  - {name: new-a, count: 0, max_count: 100, servers: 2, service_time: 15.7ms, cost: $0.19/h}
  - {name: new-b, count: 0, max_count: 100, servers: 2, service_time: 15.7ms, cost: $0.19/h}
  - {name: new-c, count: 0, max_count: 100, servers: 2, service_time: 15.7ms, cost: $0.19/h}
shared_failures:
  - {name: zone-a, nodes: [old-a, mid-a, new-a], mttf: 1y, mttr: 2h}
  - {name: zone-b, nodes: [old-b, mid-b, new-b], mttf: 1y, mttr: 2h}
  - {name: zone-c, nodes: [old-c, mid-c, new-c], mttf: 1y, mttr: 2h}
