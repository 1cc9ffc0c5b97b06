BEGIN TRANSACTION;
CREATE TABLE apportion_systems (
	id VARCHAR(32) NOT NULL, 
	format INTEGER NOT NULL, 
	document TEXT NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "apportion_systems" VALUES('4e7cdac0ac9b001dc4ad9c9d8eea3b28',1,'{"arrival_rate":350.0,"nodes":[{"address":"a.example.com:8080","failure_rate":1.6534391534391535e-06,"name":"a","repair_rate":0.05,"service_rate":300.0},{"address":"b.example.com:8080","failure_rate":3.8580246913580245e-07,"name":"b","repair_rate":0.016666666666666666,"service_rate":250.0},{"address":"c.example.com:8080","name":"c","service_rate":150.0}],"strategy":"selective","time_unit":"s"}');
INSERT INTO "apportion_systems" VALUES('7a0d93a2dd036dcbabb8c5d256611b02',1,'{"arrival_rate":2.0,"nodes":[{"accepts_when_down":false,"failure_rate":0.1,"name":"caf\u00e9","repair_rate":1.0,"service_rate":3.0,"weight":2.0},{"failure_rate":0.05,"name":"b, c","repair_rate":0.5,"service_rate":2.0,"weight":1.0}],"routing_table":[{"down":["caf\u00e9"],"weights":{"b, c":1.0}}],"strategy":"table","time_unit":"s"}');
INSERT INTO "apportion_systems" VALUES('ebdd8dac6213f78cbfab076c41e5ee9c',1,'{"arrival_rate":20.0,"nodes":[{"failure_rate":0.01,"name":"a","on_failure":"flush","queue_limit":50,"repair_cv":3.0,"repair_rate":0.5,"servers":8,"service_cv":0.5,"service_rate":4.0}],"strategy":"fixed","time_unit":"min"}');
INSERT INTO "apportion_systems" VALUES('94b4e1fbc4db98e2814bac2e88f1d2d4',1,'{"arrival_rate":1.0,"shared_failures":[{"failure_rate":0.01,"name":"rack","nodes":[["db","a"],["web","a"]],"repair_cv":1.0,"repair_rate":0.5}],"stages":[{"name":"web","next":{"db":0.5},"nodes":[{"name":"a","service_rate":4.0}],"strategy":"selective"},{"arrival_rate":0.25,"name":"db","next":{"web":0.25},"nodes":[{"name":"a","service_rate":5.0}],"strategy":"selective"}],"time_unit":"s"}');
COMMIT;
