use serde::Serialize;

use super::*;

fn put(key: &str, record: &impl Serialize, revision: Revision) -> Change {
    Change {
        key: format!("shared/{key}"),
        value: Some(layout::json(record).into()),
        revision,
    }
}

fn deletion(key: &str, revision: Revision) -> Change {
    Change {
        value: None,
        ..put(key, &(), revision)
    }
}

fn owner(shard: u64, bearer: Option<&str>) -> Owner {
    Owner {
        shard: Shard(shard),
        bearer: bearer.map(Into::into),
    }
}

fn site(host: u8, floating: bool) -> Site {
    Site {
        addresses: vec![[192, 0, 2, host].into()],
        floating,
    }
}

fn assignment(shards: &[u64], site: Site) -> ShardAssignment {
    ShardAssignment {
        shards: shards.iter().copied().map(Shard).collect(),
        site,
        ..ShardAssignment::default()
    }
}

fn apply(view: &mut View, update: Update) -> WatchBatch {
    let mut batch = WatchBatch::default();
    view.apply(update, &mut batch);
    batch
}

fn rows(batch: &WatchBatch) -> Vec<(&str, bool)> {
    let rows = batch.rows.iter();
    rows.map(|row| (row.name(), row.value.is_some())).collect()
}

#[test]
fn a_snapshot_after_compaction_yields_just_what_was_missed() {
    let mut view = View::new("a");
    let before = ["same", "changed", "gone"].map(|name| put(&format!("keys/{name}"), &1, 2));
    apply(&mut view, Update::Snapshot(before.into(), 2));
    let after = [("same", 2), ("changed", 5), ("new", 6)]
        .map(|(name, revision)| put(&format!("keys/{name}"), &1, revision));
    let batch = apply(&mut view, Update::Snapshot(after.into(), 9));
    assert_eq!(
        rows(&batch),
        [("changed", true), ("new", true), ("gone", false)]
    );
    assert_eq!(view.applied, 9);
}

#[test]
fn a_lagging_watch_or_snapshot_undoes_no_write_of_our_own() {
    let mut view = View::new("a");
    view.record_own(put("keys/k", &1, 3));
    view.record_own(deletion("keys/k", 4));
    view.record_own(put("owners/c", &owner(1, None), 5));
    let echo = apply(&mut view, Update::Changes(vec![put("keys/k", &1, 3)]));
    let snapshot = apply(&mut view, Update::Snapshot(vec![put("keys/k", &1, 3)], 3));
    assert!(echo.rows.is_empty() && snapshot.rows.is_empty() && view.has_call("c"));
    let later = apply(&mut view, Update::Changes(vec![put("keys/k", &2, 6)]));
    assert_eq!(rows(&later), [("k", true)]);
}

#[test]
fn calls_and_their_bearer_follow_their_shard() {
    let mut view = View::new("c");
    let start = vec![
        put("holdings/a", &assignment(&[1], site(1, false)), 1),
        put("holdings/b", &assignment(&[2], site(2, false)), 2),
        put("owners/fire", &owner(1, Some("city")), 3),
    ];
    apply(&mut view, Update::Changes(start));
    assert_eq!(view.holder_of_bearer("city"), Some("a"));
    let takeover = vec![
        deletion("holdings/a", 4),
        put("holdings/b", &assignment(&[2, 1], site(2, false)), 4),
    ];
    let batch = apply(&mut view, Update::Changes(takeover));
    assert_eq!(batch.moved, [("fire".into(), "b".into())]);
    assert_eq!(view.holder_of_call("fire"), Some("b"));
    assert_eq!(view.holder_of_bearer("city"), Some("b"));
    let batch = apply(&mut view, Update::Changes(vec![deletion("owners/fire", 5)]));
    assert_eq!(batch.disowned, ["fire"]);
    assert_eq!(view.holder_of_bearer("city"), None);
}

/// Each node's name, site and legs, and whether it drains.
fn view_of(nodes: impl IntoIterator<Item = (&'static str, Site, usize, bool)>) -> View {
    let mut view = View::new("a");
    for (name, site, legs, draining) in nodes {
        let node = Node {
            api: Some(String::new()),
            site: site.clone(),
            legs,
            draining,
            ..Node::default()
        };
        view.record_own(put(&format!("nodes/{name}"), &node, 1));
        view.record_own(put(&format!("holdings/{name}"), &assignment(&[], site), 1));
    }
    view
}

fn dual(host: u8) -> Site {
    let mut site = site(host, false);
    site.addresses
        .push([0x2001, 0xdb8, 0, 0, 0, 0, 0, u16::from(host)].into());
    site
}

#[test]
fn a_node_that_would_lose_calls_waits_longest_for_a_better_successor() {
    let beside = |other| view_of([("a", site(1, false), 10, false), ("b", other, 1, false)]);
    let (fit, unfit) = (beside(dual(2)), beside(site(2, false)));
    assert_eq!(
        fit.takeover_delay("x", &dual(3)),
        Some(UNFIT_SUCCESSOR_TIMEOUT)
    );
    assert_eq!(
        fit.takeover_delay("x", &site(3, false)),
        Some(SUCCESSOR_TIMEOUT)
    );
    assert_eq!(unfit.takeover_delay("x", &dual(3)), Some(SUCCESSOR_TIMEOUT));
    assert_eq!(fit.takeover_delay("b", &dual(2)), Some(Duration::ZERO));
    assert_eq!(fit.takeover_delay("a", &site(1, false)), None);
}

#[test]
fn a_successor_with_every_address_family_comes_before_an_idler_one() {
    let view = view_of([
        ("dual", dual(1), 10, false),
        ("idle", site(2, false), 1, false),
    ]);
    assert_eq!(view.successors("x", &dual(3)), ["dual", "idle"]);
    assert_eq!(view.successors("x", &site(3, false)), ["idle", "dual"]);
}

#[test]
fn a_standby_inherits_only_its_own_address_and_takes_no_new_calls() {
    let view = view_of([
        ("busy", site(1, false), 10, false),
        ("idle", site(2, false), 1, false),
        ("leaving", site(3, false), 0, true),
        ("standby", site(9, true), 0, false),
    ]);
    assert_eq!(
        view.successors("x", &site(9, true)),
        ["standby", "idle", "busy"]
    );
    assert_eq!(view.successors("x", &site(1, false)), ["busy", "idle"]);
    assert_eq!(view.successors("idle", &site(2, false)), ["busy"]);
    assert_eq!(view.least_loaded(), Some("idle"));
}
