BEGIN TRANSACTION;
CREATE TABLE apportion_systems (
	id VARCHAR(32) NOT NULL, 
	format INTEGER NOT NULL, 
	document TEXT NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "apportion_systems" VALUES('304733c775b14f0612b2fe016e258711',2,'{"arrival_rate":40.0,"balancer":"haproxy","balancer_count":2,"detection_delay":6.0,"dispatch":"least_connections","load_profile":[{"duration":9.0,"factor":0.9},{"duration":1.0,"factor":1.9}],"nodes":[{"failure_rate":0.001,"max_rate":50.0,"model":"openai/small","name":"a","repair_rate":0.1,"servers":8,"service_cv":2.0,"service_rate":10.0,"service_shape":"lognormal"},{"name":"b","servers":4,"service_rate":5.0}],"retries":1,"strategy":"selective","time_unit":"s","timeout":30.0}');
INSERT INTO "apportion_systems" VALUES('384d1b5a59e49524a54c815460511d06',2,'{"arrival_rate":1.0,"stages":[{"name":"web","nodes":[{"name":"a","service_rate":4.0}],"service_shape":[0.5,1.5],"strategy":"selective"},{"dispatch":"round_robin","name":"db","nodes":[{"name":"a","service_rate":5.0},{"name":"b","service_rate":2.0}],"strategy":"selective"}],"time_unit":"s"}');
COMMIT;
