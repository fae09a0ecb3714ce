//! What spans the tables: savepoints, and a restart from their rows.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::*;
use crate::{
    control::test_support::{document, key_document, now},
    lab::Rig,
    media::FloorCommand,
};

fn call_of(user: &str) -> Value {
    let peer = json!({"media": "127.0.0.1:5000", "floor": "127.0.0.1:5002", "clear": true});
    json!({"role": "controlling", "legs": {"a": {"user": user, "peer": peer}, "b": {"peer": peer}}})
}

#[test]
fn a_failed_change_leaves_no_trace_and_an_abort_takes_the_whole_batch_back() {
    let mut state = State::dry(Settings::default(), now());
    let put_key =
        |state: &mut State, name| state.put_key(name, document(key_document("2a000001", 1)));
    state
        .attempt("test", |state| put_key(state, "first"))
        .unwrap();
    let failed = state.attempt("test", |state| {
        put_key(state, "second")?;
        state.put_call("fire", document(call_of("sip:a@example.org")))?;
        let mut settings = Settings::default();
        settings.limits.max_keys = 2;
        state.reconfigure(settings);
        put_key(state, "third")
    });
    assert_eq!(failed.unwrap_err().kind, ErrorKind::LimitReached);
    assert_eq!(*state.settings, Settings::default());
    assert_eq!(state.call_count(), 0);
    assert!(state.take_rows().iter().map(Write::name).eq(["first"]));

    state.abort();
    assert!(state.key("first").is_err());
    let outcome = state.confirm();
    assert!(outcome.events.is_empty() && outcome.commands.iter().all(Vec::is_empty));
    assert_eq!(state.resource_counts().ports_open, 0);
}

#[test]
fn after_a_crash_the_floor_goes_back_only_to_the_user_who_had_it() {
    for (user, talkers) in [("sip:a@example.org", 1), ("sip:b@example.org", 0)] {
        let mut rig = Rig::default();
        let mut rows = Vec::new();
        let mut put = |rig: &mut Rig, user, reports| {
            let writes = rig.change(|state| {
                state.record(reports);
                state.put_call("fire", document(call_of(user)))?;
                Ok(state.take_writes())
            });
            rows.extend(writes.unwrap());
        };
        put(&mut rig, "sip:a@example.org", Vec::new());
        let grant = FloorCommand::Grant("a".into());
        rig.pipeline
            .execute("fire", &grant, rig.now, &mut rig.out)
            .unwrap();
        let reports = rig.pipeline.take_all_reports();
        put(&mut rig, user, reports);

        let restarted = restarted_from(rows);
        let floor = restarted.pipeline.floor_status("fire").unwrap();
        assert_eq!(floor.talkers.len(), talkers, "{user}");
    }
}

/// A gateway that starts from what `rows` leave in the store.
fn restarted_from(rows: Vec<Write>) -> Rig {
    let latest: BTreeMap<_, _> = rows
        .into_iter()
        .map(|row| ((row.table, row.name), row.value))
        .collect();
    let mut contents = Contents::default();
    for ((table, name), value) in latest {
        contents
            .0
            .entry(table)
            .or_default()
            .extend(value.map(|value| (name, value)));
    }
    let mut restarted = Rig::default();
    restarted
        .change(|state| state.restore(contents, Downtime::default(), false))
        .unwrap();
    restarted
}

#[test]
fn a_video_stream_keeps_its_ports_and_learnt_address_through_a_restart() {
    let peer = json!({"media": "127.0.0.1:5000", "video": "127.0.0.1:5004", "video_rtcp": "127.0.0.1:5005", "clear": true, "trust_first_packet": true});
    let legs = json!({"a": {"video_ssrc": 7, "reception_priority": 3, "peer": peer}});
    let call = json!({"role": "controlling", "service": "mcvideo", "legs": legs});
    let mut rig = Rig::default();
    let put = |state: &mut State| {
        let put = state.put_call("fire", document(call.clone()))?;
        Ok((put.resource, state.take_writes()))
    };
    let (before, mut rows) = rig.change(put).unwrap();
    let local = before.legs["a"].peer.local.clone().unwrap();
    let public = "127.0.0.1:7004".parse().unwrap();
    rig.receive(local.video.unwrap().get(), public, &[]);
    let reports = rig.pipeline.take_all_reports();
    let checkpoints = rig.change(|state| {
        state.record(reports);
        Ok(state.take_writes())
    });
    rows.extend(checkpoints.unwrap());

    let mut restarted = restarted_from(rows);
    let status = restarted.pipeline.leg_status("fire", "a").unwrap();
    assert_eq!(status.peer.video.unwrap().media, Some(public));
    let (after, rows) = restarted.change(put).unwrap();
    assert_eq!(after, before);
    assert!(rows.is_empty());
}

#[test]
fn a_transmission_its_receivers_and_its_settings_survive_a_restart() {
    let mut call = call_of("sip:a@example.org");
    call["service"] = "mcvideo".into();
    call["transmission"] = json!({"automatic_reception": true, "video_ssrc_id": 24});
    let mut rig = Rig::default();
    let put = |state: &mut State| {
        state.put_call("fire", document(call.clone()))?;
        Ok(state.take_writes())
    };
    let mut rows = rig.change(put).unwrap();
    let grant = FloorCommand::Grant("a".into());
    rig.pipeline
        .execute("fire", &grant, rig.now, &mut rig.out)
        .unwrap();
    let reports = rig.pipeline.take_all_reports();
    let checkpoints = rig.change(|state| {
        state.record(reports);
        Ok(state.take_writes())
    });
    rows.extend(checkpoints.unwrap());

    let mut restarted = restarted_from(rows);
    let floor = |rig: &Rig| json!(rig.pipeline.floor_status("fire").unwrap());
    assert_eq!(floor(&restarted), floor(&rig));
    assert_eq!(floor(&rig)["transmissions"][0]["receivers"], json!(["b"]));
    assert!(restarted.change(put).unwrap().is_empty());
}
