//! Writers that take index blocks and prune, on an etcd in memory and a virtual wall clock.

use std::thread;

use serde_json::json;
use tempfile::TempDir;

use super::*;
use crate::{
    cluster::{
        etcd::{
            Etcd,
            memory::{Fault, MemoryClient},
        },
        store::{ClusterWriter, Options, Site},
        tests::harness::{TestCluster, eventually},
    },
    srtp::{SendIndex, SsrcPermutation},
    store::{Contents, Downtime, Ledger, ledger::Usage, row::Rows},
};

const KEY: Fingerprint = Fingerprint([1; 16]);
const OTHER_KEY: Fingerprint = Fingerprint([2; 16]);
const WAIT: Duration = Duration::from_secs(7 * 24 * 3600);

fn day(number: u64) -> UnixMillis {
    UnixMillis(1_800_000_000_000 + number * 24 * 3600 * 1000)
}

struct Member {
    writer: ClusterWriter,
    pruner: Pruner,
    ledger: Ledger,
    etcd: MemoryClient,
    held: HashSet<Fingerprint>,
    _folder: TempDir,
}

impl Member {
    fn join(cluster: &TestCluster, name: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let etcd = cluster.etcd.client();
        let options = Options {
            etcd: Box::new(etcd.clone()),
            clock: Box::new(cluster.clock.clone()),
            node: name.into(),
            key_file: None,
            lease_time: Duration::from_secs(300),
            site: Site::default(),
            state_dir: folder.path().into(),
        };
        let mut writer = ClusterWriter::join(options, || ()).unwrap();
        writer.refence(|| ()).unwrap();
        writer.take_watch_batch();
        Self {
            pruner: Pruner::new(writer.cluster().clone()),
            writer,
            ledger: Ledger::default(),
            etcd,
            held: HashSet::default(),
            _folder: folder,
        }
    }

    /// Takes a new block.
    fn reserve(&mut self, key: Fingerprint, usage: Usage, now: UnixMillis) -> Arc<SendIndex> {
        self.ledger = Ledger::default();
        let index = self.ledger.index(key, usage, now);
        self.writer.reserve(&mut self.ledger).unwrap();
        index
    }

    /// Looks at the base, and makes the whole pass if one is due.
    fn prune(&mut self, now: UnixMillis) {
        loop {
            self.pruner.due = self.writer.cluster.clock.now();
            self.pruner.poll(WAIT, now, || self.held.clone());
            if self.pruner.pass.is_none() {
                return;
            }
        }
    }

    /// Lets the wait pass, which ends on day 7.
    fn begin_pruning(&mut self) {
        (0..=7).for_each(|number| self.prune(day(number)));
    }

    fn write(&self, op: Op) {
        self.etcd.transact(&[], &[op]).unwrap().unwrap();
    }

    fn await_nodes(&mut self, count: usize) {
        eventually("the view has the nodes", || {
            self.writer.take_watch_batch();
            self.writer.cluster.view().nodes().len() == count
        });
    }
}

fn has_counter(cluster: &TestCluster, key: Fingerprint) -> bool {
    cluster.has_row(&layout::index_key(key))
}

fn limit(cluster: &TestCluster, key: Fingerprint) -> u32 {
    let row = cluster
        .etcd
        .snapshot()
        .get(&layout::index_key(key))
        .unwrap();
    let mut row: serde_json::Value = serde_json::from_slice(&row.value).unwrap();
    serde_json::from_value(row["limit"].take()).unwrap()
}

fn format(cluster: &TestCluster) -> Vec<u8> {
    cluster.etcd.snapshot().get(layout::FORMAT).unwrap().value
}

/// A counter as the first release writes it.
fn released_counter(key: Fingerprint) -> Op {
    let row = json!({"limit": 1 << 25, "block": 65536, "shuffle": 7});
    Op::put(layout::index_key(key), layout::json(&row))
}

#[test]
fn a_pruned_key_comes_back_on_another_node_above_its_blocks_and_with_its_permutation() {
    let cluster = TestCluster::default();
    let [mut a, mut b] = ["a", "b"].map(|name| Member::join(&cluster, name));
    let released = Fingerprint([3; 16]);
    let held = Fingerprint([4; 16]);
    a.write(released_counter(released));
    a.write(released_counter(held));
    a.held.insert(held);
    a.begin_pruning();
    let bridged = a.reserve(KEY, Usage::Streams, day(7)).permutation();
    // A node that only sends SRTCP under the key does not undo that.
    b.reserve(KEY, Usage::Srtcp, day(7));
    b.reserve(OTHER_KEY, Usage::Srtcp, day(7));
    let limits = [KEY, OTHER_KEY].map(|key| limit(&cluster, key));

    a.prune(day(8));
    let keys = [KEY, OTHER_KEY, released, held];
    assert_eq!(
        keys.map(|key| has_counter(&cluster, key)),
        [true, true, false, true]
    );
    a.prune(day(12));
    assert_eq!(
        keys.map(|key| has_counter(&cluster, key)),
        [false, false, false, true]
    );
    assert_eq!(cluster.etcd.snapshot().get_all("permutations/").len(), 2);

    // This node's clock is far behind.
    let again = [KEY, OTHER_KEY, released].map(|key| b.reserve(key, Usage::Streams, day(0)));
    assert!(again[0].next() >= limits[0] && again[1].next() >= limits[1]);
    assert_eq!(
        [0, 2].map(|it| again[it].permutation()),
        [bridged, SsrcPermutation(7)]
    );
}

#[test]
fn pruning_waits_until_the_first_release_has_been_gone_for_long() {
    let cluster = TestCluster::default();
    let mut node = Member::join(&cluster, "a");
    node.write(released_counter(KEY));
    let mut row = json!(layout::Node::default());
    row.as_object_mut().unwrap().remove("format");
    let old_key = format!("{}old", layout::NODES);
    let old_joins = Op::put(&old_key, layout::json(&row));
    node.write(old_joins.clone());
    node.await_nodes(2);
    node.begin_pruning();
    node.prune(day(20));
    node.write(Op::Delete(old_key));
    node.await_nodes(1);
    (21..=26).for_each(|number| node.prune(day(number)));
    assert_eq!(format(&cluster), b"1");
    node.prune(day(27));
    assert_eq!(format(&cluster), b"2");

    // One that was cut off all that time returns, and makes a low counter.
    node.write(old_joins);
    node.write(released_counter(OTHER_KEY));
    node.await_nodes(2);
    node.prune(day(30));
    assert!(has_counter(&cluster, KEY));
    let base = PruningRow::read(&node.writer.cluster)
        .unwrap()
        .base()
        .unwrap();
    let mut later = Member::join(&cluster, "b");
    assert!(later.reserve(OTHER_KEY, Usage::Srtcp, day(30)).next() >= base.index);
}

#[test]
fn a_row_that_is_raised_while_it_is_being_pruned_stays() {
    let cluster = TestCluster::default();
    let [mut a, mut b] = ["a", "b"].map(|name| Member::join(&cluster, name));
    a.reserve(KEY, Usage::Srtcp, day(0));
    a.begin_pruning();
    let link = a.etcd.clone();
    link.inject(Fault::Stall, layout::INDEXES);
    thread::scope(|scope| {
        scope.spawn(|| a.prune(day(12)));
        eventually("the deletion is on its way", || link.is_stalled());
        b.reserve(KEY, Usage::Srtcp, day(12));
        link.release();
    });
    assert!(has_counter(&cluster, KEY));
}

#[test]
fn a_slow_first_block_does_not_overlap_one_that_was_taken_and_pruned_meanwhile() {
    let cluster = TestCluster::default();
    let [mut a, mut b] = ["a", "b"].map(|name| Member::join(&cluster, name));
    b.begin_pruning();
    let link = a.etcd.clone();
    link.inject(Fault::Stall, layout::INDEXES);
    thread::scope(|scope| {
        let slow = scope.spawn(|| a.reserve(KEY, Usage::Streams, day(7)));
        eventually("the swap is on its way", || link.is_stalled());
        let fast = b.reserve(KEY, Usage::Streams, day(7));
        let taken = limit(&cluster, KEY);
        b.prune(day(10));
        assert!(!has_counter(&cluster, KEY));
        link.release();
        let slow = slow.join().unwrap();
        assert!(slow.next() >= taken && slow.permutation() == fast.permutation());
    });
}

#[test]
fn a_restore_keeps_the_rows_before_it_and_renews_the_archived_permutations() {
    let cluster = TestCluster::default();
    let mut node = Member::join(&cluster, "a");
    let later = Fingerprint([3; 16]);
    node.write(released_counter(KEY));
    node.write(released_counter(later));
    node.begin_pruning();
    node.prune(day(8));
    node.write(released_counter(OTHER_KEY));
    node.writer.assume_restore();
    node.writer.record_restore().unwrap();
    node.writer.take_watch_batch();

    assert_ne!(
        node.reserve(KEY, Usage::Streams, day(8)).permutation(),
        SsrcPermutation(7)
    );
    node.prune(day(14));
    assert_eq!(
        [KEY, OTHER_KEY].map(|key| has_counter(&cluster, key)),
        [false, true]
    );
    assert_ne!(
        node.reserve(later, Usage::Streams, day(14)).permutation(),
        SsrcPermutation(7)
    );
}

#[test]
fn a_pruned_embedded_store_brings_its_base_and_its_archive() {
    let mut embedded = Ledger::default();
    let mut rows = Rows::default();
    let index = embedded.index(KEY, Usage::Streams, day(0));
    rows.apply(embedded.writes());
    embedded.confirm();
    let permutation = index.permutation();
    drop(index);
    embedded.review(day(0));
    for number in (0..=7).chain([14]) {
        let mut writes = Vec::new();
        embedded.prune(&HashSet::default(), WAIT, day(number), &mut writes);
        rows.apply(writes);
    }
    let restored = Ledger::restore(&mut rows.contents(), Downtime::default(), false, day(14));
    let (ledger, _) = restored.unwrap();
    let base = ledger.pruned().base().unwrap();

    let cluster = TestCluster::default();
    let importer = Member::join(&cluster, "a");
    importer
        .writer
        .import(Contents::default(), ledger, |_| None)
        .unwrap();
    assert!(!has_counter(&cluster, KEY) && format(&cluster) == b"2");
    let again = Member::join(&cluster, "b").reserve(KEY, Usage::Streams, day(0));
    assert!(again.next() >= base.index && again.permutation() == permutation);
}
