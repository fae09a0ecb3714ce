//! Which SSRCs the gateway takes for the voice that it protects itself.

use std::{collections::HashSet, time::Duration};

use mcx_gateway::internal::{
    keys::Purpose,
    lab::{NamedKey, Rig, Voice},
    store::{Contents, Downtime, Store},
};
use serde_json::json;
use tempfile::TempDir;

use super::bridging::{BOB, ssrc_of};
use crate::support::*;

/// The state folder of a gateway that bridges Alice into a second group.
struct Site {
    folder: TempDir,
    keys: [NamedKey; 2],
}

/// One run of it. Every run starts at the same time of day.
struct Run<'a> {
    site: &'a Site,
    rig: Rig,
}

impl Site {
    fn new(keys: &[NamedKey; 2]) -> Self {
        let site = Self {
            folder: TempDir::new().unwrap(),
            keys: keys.clone(),
        };
        let hop = |port| json!({"media": at(port), "clear": true});
        let call = json!({
            "role": "controlling", "group": GROUP, "floor_control": false, "media": {"mode": "verify", "keys": ["ours"]},
            "legs": {"a": {"user": ALICE, "peer": hop(5000)}, "b": {"user": BOB, "media_key": "theirs", "peer": hop(5010)}},
        });
        let (mut store, _) = site.open();
        let mut rig = Rig::default();
        let writes = rig.change(|state| {
            for key in keys {
                state.put_key(&key.name, serde_json::from_value(key.document()).unwrap())?;
            }
            state.put_call("c", serde_json::from_value(call).unwrap())?;
            Ok(state.take_writes())
        });
        store
            .commit(writes.unwrap(), rig.now.unix_millis())
            .unwrap();
        site
    }

    fn open(&self) -> (Store, Contents) {
        let (folder, now) = (self.folder.path(), Rig::default().now.unix_millis());
        let (store, contents, _) = Store::open(folder, &folder.join("key"), now).unwrap();
        (store, contents)
    }

    /// Saves nothing, so the next run finds the folder as if restored from a snapshot.
    fn start(&self, gap: Downtime, renew_ssrcs: bool) -> Run<'_> {
        let ((_, contents), mut rig) = (self.open(), Rig::default());
        rig.change(|state| state.restore(contents, gap, renew_ssrcs))
            .unwrap();
        Run { site: self, rig }
    }
}

impl Run<'_> {
    fn send(&mut self, leg: &str, voice: &mut Voice) -> Outcome {
        let hop = self.rig.state.leg("c", leg).unwrap().peer;
        let (to, packet) = (
            hop.local.clone().unwrap().media,
            voice.speak(b"voice").unwrap(),
        );
        deliver(&mut self.rig, to.get(), hop.media.unwrap().0, &packet)
    }

    /// Alice talks with eight SSRCs, and so gets eight of ours.
    fn ssrcs(&mut self) -> [u32; 8] {
        [(); 8].map(|()| {
            let mut alice = Voice::in_group(&self.site.keys[0].key, ALICE);
            ssrc_of(&only(self.send("a", &mut alice)).bytes).0
        })
    }
}

fn keys() -> [NamedKey; 2] {
    ["ours", "theirs"].map(|name| NamedKey::generate(name, Purpose::Gmk))
}

/// Where they differ at random, this fails by chance less than once in a million runs.
#[track_caller]
fn assert_distinct(runs: &[[u32; 8]]) {
    let all: HashSet<_> = runs.as_flattened().iter().collect();
    assert_eq!(all.len(), 8 * runs.len(), "{runs:x?}");
}

#[test]
fn separate_stores_with_one_key_and_one_clock_take_different_ssrcs() {
    let keys = keys();
    let run = |site: Site| site.start(Downtime::default(), false).ssrcs();
    assert_distinct(&[Site::new(&keys), Site::new(&keys)].map(run));
}

#[test]
fn a_snapshot_takes_different_ssrcs_once_it_is_renewed_or_too_old_to_skip() {
    let site = Site::new(&keys());
    let (none, long) = (
        Downtime::default(),
        Downtime {
            elapsed: Duration::from_secs(86_400),
            copied: true,
        },
    );
    let run = |(gap, renew_ssrcs)| site.start(gap, renew_ssrcs).ssrcs();
    assert_eq!(run((none, false)), run((none, false)));
    let starts = [
        (none, false),
        (none, true),
        (none, true),
        (long, false),
        (long, false),
    ];
    assert_distinct(&starts.map(run));
}

#[test]
fn an_ssrc_that_a_member_sends_with_is_never_taken() {
    let site = Site::new(&keys());
    let foreseen = site.start(Downtime::default(), false).ssrcs();
    let mut run = site.start(Downtime::default(), false);
    let mut member = Voice::in_group(&site.keys[1].key, BOB);
    member.ssrc.0 = foreseen[1];
    run.send("b", &mut member).unwrap();
    assert_eq!(run.ssrcs()[..2], [foreseen[0], foreseen[2]]);
}
