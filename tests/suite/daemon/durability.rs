//! Crashes, and stores in a bad way.

use std::fs;

use mcx_gateway::internal::{
    floor::mcpt::MessageType::*,
    keys::Purpose,
    lab::{Line, Station, floor_messages},
    srtp::{PacketIndex, Roc},
};
use rustix::process::{Resource, Rlimit, Signal, prlimit};
use serde_json::json;

use crate::support::*;

const QUICK: &str = "state.checkpoint_ms = 50";

#[test]
fn a_call_resumes_after_a_crash_with_all_that_packets_taught_it() {
    let (mut process, api) = Process::start(QUICK);
    let patch = json!({"media": {"carry_roc": false}, "legs": {"alice": {"peer": {"nat": true}}}});
    let mut call = LiveCall::on(&api, "fire", [127, 0, 0, 1].into(), patch);
    call.handset.floor = Line {
        gateway: call.handset.floor.gateway,
        ..Line::new().unwrap()
    };
    call.voice.layout.roc_rate = None;
    for roc in [5, 10, 15] {
        call.voice.next = PacketIndex::new(Roc(roc), 100);
        call.talk();
    }
    let (voice, (request, upstream), downstream) = (call.talk(), call.request(), call.notify());
    process.await_checkpoint(&api);

    let api = process.crash_and_restart();
    assert_eq!(api.get(&call.path).unwrap(), call.reply);
    let resumed = call.notify();
    assert!(resumed.ssrc == downstream.ssrc && resumed.index > downstream.index);
    call.handset
        .media
        .send(&voice)
        .and(call.handset.floor.send(&request))
        .unwrap();
    await_drops(&api, "replayed", 2);
    call.talk();
    assert!(call.request().1.index > upstream.index);
}

#[test]
fn acknowledged_changes_stay_and_deleted_calls_stay_gone() {
    let (mut process, api) = Process::start("network.workers = 4");
    let mut calls: Vec<_> = (0..8)
        .map(|number| LiveCall::new(&api, &format!("call{number}")))
        .collect();
    let (deleted, revoked) = (calls.remove(0), calls.remove(0));
    api.delete(&deleted.path)
        .and(api.delete(&deleted.csk.path()))
        .unwrap();
    api.put(
        &revoked.gmk.path(),
        &merged(revoked.gmk.document(), json!({"revoked": true})),
    )
    .unwrap();
    for workers in [3, 4] {
        process.configure(&format!("network.workers = {workers}"));
        let api = process.crash_and_restart();
        assert_eq!(
            [
                refusal(api.get(&deleted.path)).0,
                refusal(api.get(&deleted.csk.path())).0
            ],
            [404, 404]
        );
        assert_eq!(api.get(&revoked.gmk.path()).unwrap()["state"], "revoked");
        calls.push(LiveCall::new(&api, &format!("with{workers}")));
        calls
            .iter_mut()
            .for_each(|call| drop((call.talk(), call.request())));
    }
}

#[test]
fn a_floor_held_at_a_crash_is_restored_or_made_idle() {
    let (mut process, api) = Process::start(QUICK);
    let csk = put_key(&api, "csk", Purpose::Csk);
    let [mut talker, mut listener] = [(); 2].map(|()| Station::new(&csk).unwrap());
    let legs = json!({"a": {"peer": talker.hop()}, "b": {"peer": listener.hop()}});
    let call = api.put("/v1/calls/c", &json!({"role": "controlling", "group": GROUP, "floor": {"t1_ms": 600_000, "t2_ms": 600_000}, "legs": legs})).unwrap();
    talker
        .connect(&call["legs"]["a"]["peer"])
        .and(listener.connect(&call["legs"]["b"]["peer"]))
        .unwrap();
    let sequence = |plain: &[u8]| floor_messages(plain).next().unwrap().sequence().unwrap();
    talker.say(Request, &[]).unwrap();
    let taken = sequence(&listener.expect(Taken).unwrap().1);
    process.await_checkpoint(&api);

    process.end(Signal::KILL);
    let speaking = std::sync::atomic::AtomicBool::new(true);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            eventually("the voice is heard", || {
                talker.media.send(&[0x80; 40]).is_ok()
                    && !speaking.load(std::sync::atomic::Ordering::SeqCst)
            })
        });
        process.launch();
        let heard = listener.media.receive();
        speaking.store(false, std::sync::atomic::Ordering::SeqCst);
        assert_eq!(heard.unwrap(), [0x80; 40]);
    });

    listener.floor.waiting().unwrap();
    let api = process.crash_and_restart();
    assert!(sequence(&listener.expect(Idle).unwrap().1).is_after(taken));
    assert_eq!(api.get("/v1/calls/c/floor").unwrap()["state"], "idle");
}

#[test]
fn a_restored_backup_skips_past_what_was_sent_since() {
    let (mut process, api) = Process::start("");
    let mut call = LiveCall::new(&api, "fire");
    process.end(Signal::INT);
    let backup = fs::read(process.path("state/state.redb")).unwrap();
    let last = (0..3)
        .map(|_| (process.launch(), call.notify(), process.end(Signal::KILL)).1)
        .last()
        .unwrap();
    fs::write(process.path("state/state.redb"), backup).unwrap();
    process.launch();
    assert!(call.notify().index > last.index && process.log().contains("is a copy"));

    process.end(Signal::INT);
    let mut renewing = process.command();
    renewing.arg("--renew-ssrcs");
    process.launch_with(renewing);
    let renewed = call.notify().ssrc;
    process.crash_and_restart();
    assert!(renewed != last.ssrc && renewed == call.notify().ssrc);
}

#[test]
fn files_restored_in_place_repeat_no_index() {
    let (mut process, api) = Process::start("");
    let mut call = LiveCall::new(&api, "fire");
    process.end(Signal::INT);
    let files = ["state.redb", "commits", "commits.stamp"];
    let files = files.map(|name| process.path(&format!("state/{name}")));
    let backup = files.each_ref().map(|file| fs::read(file).unwrap());
    process.launch();
    let last = call.notify();
    process.end(Signal::KILL);
    assert!(!process.log().contains("is a copy"));

    for (file, content) in files.iter().zip(backup) {
        fs::write(file, content).unwrap();
    }
    process.launch();
    assert!(call.notify().index.get() > last.index.get() + (1 << 21));
    assert!(process.log().contains("is a copy"));
}

#[test]
fn the_file_named_restored_renews_ssrcs_and_skips_ahead_at_one_start_only() {
    let (mut process, api) = Process::start("");
    let mut call = LiveCall::new(&api, "fire");
    let before = call.notify();
    process.end(Signal::INT);
    let signal = process.path("state/restored");
    fs::write(&signal, "").unwrap();
    process.launch();
    let after = call.notify();
    assert!(after.ssrc != before.ssrc && after.index.get() > before.index.get() + (1 << 22));
    assert!(!signal.exists() && process.log().contains("has been restored"));
    process.crash_and_restart();
    assert_eq!(call.notify().ssrc, after.ssrc);
}

#[test]
fn the_metrics_show_the_least_indexes_and_time_left() {
    let (_process, api) = Process::start("");
    assert_eq!(metric(&api, "mcx_key_indexes_left"), 1 << 31);
    let mut call = LiveCall::new(&api, "fire");
    let longest = metric(&api, "mcx_key_indexes_left_seconds");

    // At this rate the key lasts well under the ten years that the gauge shows at most.
    let last = (0..150).map(|_| call.notify()).last().unwrap();
    let upstream = call.request().1;
    let highest = last.index.get().max(upstream.index.get());
    let left = (1 << 31) - 1 - u64::from(highest);
    assert_eq!(metric(&api, "mcx_key_indexes_left"), left);
    assert!(metric(&api, "mcx_key_indexes_left_seconds") < longest);
}

#[test]
fn a_key_shows_its_indexes_left_and_an_outdated_view_still_patches_it() {
    let (_process, api) = Process::start("");
    let mut call = LiveCall::new(&api, "fire");
    let mut idle = api.get(&call.csk.path()).unwrap();
    assert!(idle["indexes_left"].is_u64() && idle.get("indexes_left_s").is_none());

    let last = (0..20).map(|_| call.notify()).last().unwrap();
    let left = (1 << 31) - 1 - u64::from(last.index.get());
    let busy = api.get(&call.csk.path()).unwrap();
    assert_eq!(busy["indexes_left"], left);
    assert!(busy["indexes_left_s"].as_u64().unwrap() >= left / 2);

    idle["revoked"] = true.into();
    let patched = api.patch(&call.csk.path(), &idle).unwrap();
    assert_eq!(patched["state"], "revoked");
}

#[test]
fn a_store_that_cannot_be_used_stops_the_start_and_stays_as_it_is() {
    let (mut process, api) = Process::start("");
    let call = LiveCall::new(&api, "fire");
    assert!(process.refusal_to_start().contains("is locked"));
    process.end(Signal::INT);
    let (store, key_file) = (
        process.path("state/state.redb"),
        process.path("state/state.key"),
    );
    let (image, key) = (fs::read(&store).unwrap(), fs::read(&key_file).unwrap());
    let secret = call.csk.key.tgk.expose();
    assert!(
        !image
            .windows(16)
            .any(|window| window == secret || window == &hex::encode(secret).as_bytes()[..16])
    );

    for (image, key, message) in [
        (&image[..], &b"ab".repeat(32), "the wrong one"),
        (&image[..image.len() / 2], &key, "is damaged"),
        (b"", &key, "is damaged"),
    ] {
        fs::write(&store, image)
            .and(fs::write(&key_file, key))
            .unwrap();
        let said = process.refusal_to_start();
        assert!(
            said.contains(message) && !said.contains("panicked"),
            "{said}"
        );
        assert!(fs::read(&store).unwrap() == image && fs::read(&key_file).unwrap() == *key);
    }
    fs::write(&store, image).unwrap();
    process.configure("network.bind = \"::1\"");
    assert!(process.refusal_to_start().contains("calls.fire"));
    process.configure("");
    assert_eq!(process.launch().get(&call.path).unwrap(), call.reply);
}

/// A limit of nothing on the size of files makes every write fail, as a full disk does.
#[test]
fn a_full_disk_refuses_changes_while_calls_go_on() {
    let (mut process, api) = Process::start(QUICK);
    let mut call = LiveCall::new(&api, "fire");
    let set_limit = |current| {
        prlimit(
            Some(process.pid()),
            Resource::Fsize,
            Rlimit {
                current,
                maximum: None,
            },
        )
        .unwrap()
    };
    set_limit(Some(0));
    for refused in [
        api.delete(&call.path),
        api.put("/v1/calls/new", &json!({"role": "controlling"})),
    ] {
        assert_eq!(
            refusal(refused).1["type"],
            "urn:mcx-gateway:problem:storage"
        );
    }
    assert_eq!(metric(&api, "mcx_store_failing"), 1);
    drop((
        call.talk(),
        call.request(),
        api.get("/healthz").unwrap(),
        api.put(&call.path, &call.document).unwrap(),
    ));
    let (request, _) = call.request();
    // Long enough for checkpoints to fail; a shorter wait only makes the test say less.
    std::thread::sleep(std::time::Duration::from_millis(300));
    set_limit(None);
    eventually("the store recovers", || {
        metric(&api, "mcx_store_failing") == 0
    });
    process.await_checkpoint(&api);
    let mut later = LiveCall::new(&api, "later");
    let api = process.crash_and_restart();
    call.handset.floor.send(&request).unwrap();
    await_drops(&api, "replayed", 1);
    drop((call.talk(), later.talk(), refusal(api.get("/v1/calls/new"))));
}
