//! A release's state folder opens whole, means the same, and is written back the same.

use std::{collections::BTreeMap, net::UdpSocket};

use serde_json::{Value, json};

use super::{
    Release, assert_none,
    daemon::{Daemon, eventually},
    database::{self, Row},
    differences,
};

const TABLES: [&str; 11] = [
    "bearers",
    "call_checkpoints",
    "calls",
    "declared",
    "indexes",
    "keys",
    "leg_checkpoints",
    "legs",
    "meta",
    "provisioning",
    "replay_marks",
];
/// The fields of a hop's status that outlive a restart. The others are counters.
const STORED_STATUS: [&str; 4] = ["media", "floor", "media_streams", "roc"];
/// The least number of SRTCP indexes that a gateway skips when its store is a copy.
const COPY_SKIP: u64 = 1 << 22;

#[test]
fn an_untouched_folder_of_any_age_opens_with_all_its_calls() {
    for release in Release::all() {
        let mut daemon = Daemon::configure(&release);
        daemon.copy_state(&release);
        daemon.start();
        let mut calls = recorded_replies(&release, &daemon)["/v1/calls"].clone();
        remove_local_ssrcs(&mut calls);
        assert_none(&differences("calls", &calls, &daemon.get("/v1/calls")));
    }
}

#[test]
fn the_api_shows_what_the_release_showed() {
    for release in Release::all() {
        let mut daemon = Daemon::configure(&release);
        database::refresh(&daemon.copy_state(&release));
        daemon.start();
        await_the_end_of_stored_talk_bursts(&release, &daemon);
        let mut faults = Vec::new();
        for (path, mut reply) in recorded_replies(&release, &daemon) {
            if path.ends_with("/status") {
                remove_counters(&mut reply);
                if let Some(floor) = reply.get_mut("floor") {
                    pass_the_floor_on(floor);
                    let is_idle = floor["talkers"] == json!([]);
                    floor["state"] = if is_idle { "idle" } else { "taken" }.into();
                }
            }
            faults.extend(differences(&path, &reply, &daemon.get(&path)));
        }
        assert_none(&faults);
    }
}

#[test]
fn every_row_is_written_back_with_all_that_it_held() {
    for release in Release::all() {
        let mut daemon = Daemon::configure(&release);
        let folder = daemon.copy_state(&release);
        let age = database::refresh(&folder);
        let mut before = database::read(&folder);
        assert!(TABLES.iter().all(|table| before.contains_key(*table)));

        let inputs: Value = release.json("inputs.json");
        daemon.start();
        await_the_end_of_stored_talk_bursts(&release, &daemon);
        change_everything_and_change_it_back(&daemon, &inputs);
        send_a_replayed_and_a_new_packet(&daemon, &inputs["srtcp"]);
        if age.is_some() {
            // Only the stored key set can open this, since the KMS is gone.
            let message = inputs["later_mikey_message"].to_string();
            daemon.text("POST", "/v1/mikey/receive", &message);
        } else {
            // This host's clock is behind the recording, so it would refuse the message.
            before.get_mut("keys").unwrap().remove("received");
        }
        daemon.stop();

        let after = database::read(&folder);
        let mut faults = Vec::new();
        for (table, rows) in &before {
            for (name, row) in rows {
                match after.get(table).and_then(|rows| rows.get(name)) {
                    Some(present) => faults.extend(compare(table, name, row, present)),
                    None => faults.push(format!("{table}/{name} is gone")),
                }
            }
        }
        assert_none(&faults);
        let is_written =
            |(name, row): (&String, &Row)| after["replay_marks"][name].stored != row.stored;
        assert!(before["replay_marks"].iter().any(is_written));
    }
}

/// The faults of a row that has been through this build.
fn compare(table: &str, name: &str, released: &Row, present: &Row) -> Vec<String> {
    let path = format!("{table}/{name}");
    let mut expected = released.json.clone();
    let mut faults = Vec::new();
    let mut may_grow = |pointer: &str, least_growth: u64| {
        let old = expected.pointer_mut(pointer).unwrap();
        let new = present.json.pointer(pointer).and_then(Value::as_u64);
        if new < Some(old.as_u64().unwrap() + least_growth) {
            faults.push(format!("{path}{pointer} was {old}, and is {new:?}"));
        }
        *old = new.into();
    };
    match (table, name) {
        ("meta", "lineage") => {
            may_grow("/commits", 1);
            may_grow("/written_at", 0);
            expected["place"] = present.json["place"].clone();
        }
        ("indexes", _) => {
            may_grow("/limit", COPY_SKIP);
            may_grow("/block", 0);
        }
        ("call_checkpoints", _) => {
            may_grow("/sequence", 0);
            pass_the_floor_on(&mut expected);
        }
        ("replay_marks", _) => {
            expected["saved_at"] = present.json["saved_at"].clone();
            let streams = present.json["streams"].as_array().unwrap();
            for stream in expected["streams"].as_array().unwrap() {
                let is_kept =
                    |it: &Value| it[0] == stream[0] && it[1].as_u64() >= stream[1].as_u64();
                if !streams.iter().any(is_kept) {
                    faults.push(format!("{path} has lost the mark {stream}"));
                }
            }
            expected["streams"] = streams.clone().into();
        }
        ("keys", "received") => {
            expected["terms"]["received"]["sent_at"] =
                present.json["terms"]["received"]["sent_at"].clone();
        }
        _ => {}
    }
    faults.extend(differences(&path, &expected, &present.json));

    // A declared digest that is written again would undo what the API has done to the resource.
    let stays = matches!(
        (table, name),
        ("declared", _) | ("meta", "format" | "key_check")
    );
    // These are written only when packets have changed them.
    let is_idle =
        matches!(table, "replay_marks" | "call_checkpoints") && released.json == present.json;
    if !is_idle && stays != (released.stored == present.stored) {
        faults.push(format!(
            "{path} was {}written",
            if stays { "" } else { "not " }
        ));
    }
    faults
}

/// A resumed talker who is not heard within a second loses the floor.
fn await_the_end_of_stored_talk_bursts(release: &Release, daemon: &Daemon) {
    for (path, reply) in recorded_replies(release, daemon) {
        if let Some(talker) = reply.pointer("/floor/talkers/0/leg") {
            eventually("the stored talker has lost the floor", || {
                daemon.get(&path).pointer("/floor/talkers/0/leg") != Some(talker)
            });
        }
    }
}

/// What becomes of a floor then. No recorded queue has more than one request.
fn pass_the_floor_on(floor: &mut Value) {
    floor["talkers"] = std::mem::replace(&mut floor["queue"], json!([]));
}

/// Makes the gateway write each key, bearer, call and leg from what it has read of them.
fn change_everything_and_change_it_back(daemon: &Daemon, inputs: &Value) {
    let mut documents: BTreeMap<String, Value> = BTreeMap::new();
    for pair in inputs["documents"].as_array().unwrap() {
        documents.insert(pair[0].as_str().unwrap().into(), pair[1].clone());
    }
    // What the file declares and the gateway generates has no recorded request.
    for path in ["/v1/bearers/declared", "/v1/calls/declared"] {
        documents.insert(path.into(), daemon.get(path));
    }
    for name in ["declared-mscck", "plain.mscck"] {
        let generated = json!({"generate": true, "purpose": "mscck"});
        documents.insert(format!("/v1/keys/{name}"), generated);
    }
    for (path, document) in documents {
        let mut changed = document.clone();
        if path.starts_with("/v1/keys/") {
            changed["expires_at"] = "2102-01-01T00:00:00Z".into();
        } else if path.starts_with("/v1/bearers/") {
            changed["c17"] = 9.into();
        } else {
            changed["idle_timeout_s"] = 9999.into();
            for leg in changed["legs"].as_object_mut().unwrap().values_mut() {
                leg["dispatcher"] = (leg["dispatcher"] != true).into();
            }
        }
        daemon.put(&path, &changed);
        daemon.put(&path, &document);
    }
}

/// Shows that a key's material and its replay marks mean what they meant.
fn send_a_replayed_and_a_new_packet(daemon: &Daemon, srtcp: &Value) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let peer = json!({"media": socket.local_addr().unwrap(), "floor_key": srtcp["key"]});
    let call = json!({"role": "controlling", "group": "sip:g@example.org", "legs": {"server": {"peer": peer}}});
    let reply = daemon.put("/v1/calls/replay", &call);
    let local = &reply["legs"]["server"]["peer"]["local"]["floor"];
    for (packet, counter) in [
        ("seen", "/drops/replayed"),
        ("unseen", "/packets/floor_received"),
    ] {
        let octets = hex::decode(srtcp[packet].as_str().unwrap()).unwrap();
        socket.send_to(&octets, local.as_str().unwrap()).unwrap();
        eventually(&format!("the {packet} packet counts in {counter}"), || {
            let status = daemon.get("/v1/calls/replay/status");
            status["legs"]["server"]["peer"].pointer(counter) == Some(&json!(1))
        });
    }
}

/// The release's replies by path, with the address that `daemon` binds in place of the release's.
fn recorded_replies(release: &Release, daemon: &Daemon) -> BTreeMap<String, Value> {
    let text = release.text("replies.json");
    serde_json::from_str(&text.replace("127.0.0.1:", &format!("{}:", daemon.ip()))).unwrap()
}

fn remove_counters(status: &mut Value) {
    for leg in status["legs"].as_object_mut().unwrap().values_mut() {
        for hop in leg.as_object_mut().unwrap().values_mut() {
            let fields = hop.as_object_mut().unwrap();
            fields.retain(|name, _| STORED_STATUS.contains(&name.as_str()));
        }
    }
}

fn remove_local_ssrcs(document: &mut Value) {
    if let Some(Value::Object(local)) = document.get_mut("local") {
        local.remove("ssrc");
    }
    match document {
        Value::Object(fields) => fields.values_mut().for_each(remove_local_ssrcs),
        Value::Array(items) => items.iter_mut().for_each(remove_local_ssrcs),
        _ => {}
    }
}
