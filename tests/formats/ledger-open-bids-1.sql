BEGIN TRANSACTION;
CREATE TABLE bids (
    minute INTEGER, campaign TEXT, id INTEGER, state TEXT NOT NULL,
    PRIMARY KEY (minute, campaign, id)) WITHOUT ROWID
;
INSERT INTO "bids" VALUES(30000001,'spring',1312603176717587807,'59:1500000');
INSERT INTO "bids" VALUES(30000001,'spring',1312603176717587808,'3:0');
INSERT INTO "bids" VALUES(30000001,'spring',1312603176717587809,'17:1000000');
CREATE TABLE books (campaign TEXT PRIMARY KEY, book TEXT NOT NULL) WITHOUT ROWID;
INSERT INTO "books" VALUES('spring','{"spent_nanos":3500000,"held_nanos":6000000,"wins":2,"impression_micros":2000000,"conversions":1,"late":0,"reversed":0,"estimated":1,"expired":0,"disputed_nanos":0,"uncovered_nanos":0,"revision":2,"active":true,"limit_nanos":50000000000,"daily_limit_nanos":null,"highest_limit_nanos":50000000000,"held_by_day":{"739996":6000000},"spent_by_recent_day":{"739996":3500000},"last_grant":1800000000000001,"in_flight_nanos":2271050.0,"in_flight_at_s":1800000000.0,"delay_s":0.00009999999999999449}');
CREATE TABLE campaigns (
    change INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT UNIQUE NOT NULL, record TEXT NOT NULL);
INSERT INTO "campaigns" VALUES(2,'spring','{"id":"spring","revision":2,"document":"{\"format\":1,\"definition\":{\"id\":\"spring\",\"budget\":50.0,\"start\":null,\"end\":null,\"duration\":86400.0,\"max_bid\":2.0,\"notice_window\":60.0,\"max_overspend\":0.0,\"overspend_penalty\":null,\"learn\":false,\"policy\":\"auto\",\"objective\":{\"kind\":\"value\",\"of\":\"impressions\",\"goal\":null,\"zero_cost\":2.0},\"max_cpm\":null,\"max_cpa\":null,\"daily_cap\":null,\"time_zone\":\"UTC\",\"traffic\":null,\"hours\":[],\"source\":[{\"id\":\"web\",\"rate\":1e-6,\"auction\":\"second_price\",\"price\":{\"law\":\"exponential\",\"mean\":0.5},\"floor\":0.0,\"floors\":[],\"soft_floor\":0.0,\"impression_value\":1.0,\"conversion_rate\":0.0,\"conversion_rates\":[],\"conversion_value\":0.0,\"match\":{\"exchanges\":[],\"formats\":[],\"sizes\":[],\"countries\":[],\"device_types\":[],\"domains\":[],\"bundles\":[],\"blocked_domains\":[],\"blocked_bundles\":[],\"segments\":[],\"deals\":[],\"open_auction_only\":false}}],\"creative\":[{\"id\":\"banner\",\"format\":\"banner\",\"width\":300,\"height\":250,\"markup\":\"${EVENBID_CONVERSION_URL}\",\"native\":null,\"adomain\":[\"example.com\"],\"adid\":null,\"bundle\":null,\"cat\":[],\"cattax\":1,\"attr\":[],\"apis\":[],\"language\":null,\"secure\":null,\"mimes\":[],\"duration\":null,\"protocol\":null}],\"seat\":null},\"status\":\"active\",\"first_served_s\":1800000000.0,\"file_digests\":{\"id\":\"b76b553ffd05b0f1\",\"budget\":\"5829d41b53bd9add\",\"start\":\"7376b2cbfa0ad26e\",\"end\":\"7376b2cbfa0ad26e\",\"duration\":\"16b43e84f84a659d\",\"max_bid\":\"3d0d609619180492\",\"notice_window\":\"8555e251f58276fb\",\"max_overspend\":\"f1f07cda648fc888\",\"overspend_penalty\":\"7376b2cbfa0ad26e\",\"learn\":\"8cb95ad818059778\",\"policy\":\"81c4da4ea76093d0\",\"objective\":\"c8f418f6967f3970\",\"max_cpm\":\"7376b2cbfa0ad26e\",\"max_cpa\":\"7376b2cbfa0ad26e\",\"daily_cap\":\"7376b2cbfa0ad26e\",\"time_zone\":\"dd95c0252019b6eb\",\"traffic\":\"7376b2cbfa0ad26e\",\"hours\":\"71857576257465c7\",\"source\":\"287ae6b24f058194\",\"creative\":\"85d29f56bcdd9b6c\",\"seat\":\"7376b2cbfa0ad26e\"},\"left_file\":false,\"top_up_keys\":[]}","limit_nanos":50000000000,"daily_limit_nanos":null,"active":true}');
CREATE TABLE days (
    campaign TEXT, day INTEGER, source TEXT, row TEXT NOT NULL,
    PRIMARY KEY (campaign, day, source)) WITHOUT ROWID;
INSERT INTO "days" VALUES('spring',739996,'web','[739996,"web",3500000,2,1]');
CREATE TABLE grants (
    campaign TEXT, id INTEGER, lapses_at_s REAL NOT NULL, row TEXT NOT NULL,
    PRIMARY KEY (campaign, id)) WITHOUT ROWID;
INSERT INTO "grants" VALUES('spring',1800000000000000,1800000060.0,'[1800000000000000,739996,6000000,1800000060.0,true]');
CREATE TABLE meta (key TEXT PRIMARY KEY, value) WITHOUT ROWID;
INSERT INTO "meta" VALUES('currency','USD');
INSERT INTO "meta" VALUES('secret','c7c86ca9e0131f539aa135499d955976');
CREATE INDEX grants_by_lapse ON grants (campaign, lapses_at_s);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('campaigns',2);
COMMIT;
PRAGMA user_version = 1;
