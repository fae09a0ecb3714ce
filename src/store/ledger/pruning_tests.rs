//! The ledger of an embedded store over weeks and years.

use proptest::prelude::*;

use super::{
    base::{FIRST_BASE, LAST_BASE},
    *,
};
use crate::store::row::Rows;

const KEY: Fingerprint = Fingerprint([1; 16]);
const OTHER_KEY: Fingerprint = Fingerprint([2; 16]);
const DAY_MS: u64 = 24 * 3600 * 1000;
const WAIT: Duration = Duration::from_millis(7 * DAY_MS);

/// A ledger with its store and its clock.
struct Gateway {
    ledger: Ledger,
    rows: Rows,
    held: HashSet<Fingerprint>,
    now: UnixMillis,
}

impl Gateway {
    fn new() -> Self {
        Self {
            ledger: Ledger::default(),
            rows: Rows::default(),
            held: HashSet::default(),
            now: UnixMillis(1_800_000_000_000),
        }
    }

    fn pruning() -> Self {
        let mut gateway = Self::new();
        gateway.pass_days(8);
        assert!(gateway.ledger.pruned.base().is_some());
        gateway
    }

    fn commit(&mut self) {
        self.rows.apply(self.ledger.writes());
        self.ledger.confirm();
    }

    /// Draws one index, and returns it with the key's permutation.
    fn send(&mut self, key: Fingerprint, usage: Usage) -> (u32, SsrcPermutation) {
        let index = self.ledger.index(key, usage, self.now);
        self.commit();
        (index.draw().unwrap().get(), index.permutation())
    }

    /// Returns the writes of the day's sweep.
    fn sweep_next_day(&mut self) -> Vec<Write> {
        self.now.0 += DAY_MS;
        self.ledger.review(self.now);
        self.commit();
        self.ledger.review(self.now);
        let mut writes = Vec::new();
        while self.ledger.prune(&self.held, WAIT, self.now, &mut writes) {}
        writes
    }

    fn pass_days(&mut self, days: usize) {
        for _ in 0..days {
            let writes = self.sweep_next_day();
            self.rows.apply(writes);
        }
    }

    fn restart(&mut self, downtime: Downtime, is_restored: bool) {
        self.now.0 += downtime.elapsed.as_millis() as u64;
        let restored = Ledger::restore(&mut self.rows.contents(), downtime, is_restored, self.now);
        self.ledger = restored.unwrap().0;
        self.commit();
    }

    fn index_rows(&self) -> usize {
        self.rows.count(Table::Indexes)
    }

    fn put_row(&mut self, key: Fingerprint, limit: u32) {
        let row = serde_json::json!({"limit": limit, "block": MIN_BLOCK, "shuffle": 7});
        self.rows
            .apply([Write::new(Table::Indexes, hex::encode(key.0), Some(&row))]);
    }
}

fn numbered(number: u32) -> Fingerprint {
    let mut key = [9; 16];
    key[..4].copy_from_slice(&number.wrapping_mul(0x9e37_79b9).to_be_bytes());
    Fingerprint(key)
}

#[test]
fn nothing_is_pruned_and_the_format_stays_until_the_wait_is_over() {
    let mut gateway = Gateway::new();
    gateway.put_row(KEY, LOWEST_INDEX);
    gateway.restart(Downtime::default(), false);
    gateway.pass_days(4);
    gateway.restart(Downtime::default(), false);
    gateway.pass_days(3);
    assert_eq!(
        (gateway.index_rows(), gateway.rows.count(Table::Meta)),
        (1, 0)
    );
    gateway.pass_days(1);
    assert_eq!(
        (gateway.index_rows(), gateway.rows.count(Table::Meta)),
        (0, 1)
    );
}

#[test]
fn a_pruned_key_goes_on_above_all_that_it_had_reserved() {
    let mut gateway = Gateway::new();
    let mut reserved = 0;
    for life in 0..6 {
        let (index, _) = gateway.send(KEY, Usage::Srtcp);
        assert!(index >= reserved);
        reserved = gateway.ledger.open[&KEY].reserved.limit;
        gateway.pass_days(10);
        assert_eq!(gateway.index_rows(), 0);
        if life % 2 == 0 {
            gateway.now.0 -= 100 * DAY_MS;
            gateway.restart(Downtime::default(), false);
        }
    }
    assert_eq!(gateway.rows.count(Table::Permutations), 0);
}

#[test]
fn a_key_that_may_have_had_streams_keeps_its_permutation() {
    let mut gateway = Gateway::pruning();
    let released = numbered(1);
    gateway.put_row(released, LOWEST_INDEX);
    gateway.restart(Downtime::default(), false);
    let (_, bridged) = gateway.send(KEY, Usage::Streams);
    gateway.send(OTHER_KEY, Usage::Srtcp);
    let (_, bridged_later) = gateway.send(OTHER_KEY, Usage::Streams);

    // A life without streams does not make it forget.
    for usage in [Usage::Streams, Usage::Srtcp, Usage::Streams] {
        gateway.pass_days(5);
        assert_eq!(gateway.index_rows(), 0);
        gateway.restart(Downtime::default(), false);
        assert_eq!(
            [KEY, OTHER_KEY, released].map(|key| gateway.send(key, usage).1),
            [bridged, bridged_later, SsrcPermutation(7)]
        );
    }
}

#[test]
fn a_key_that_is_held_in_use_or_in_doubt_keeps_its_row() {
    let mut gateway = Gateway::pruning();
    gateway.put_row(KEY, LOWEST_INDEX);
    gateway.restart(Downtime::default(), true);
    gateway.pass_days(2);
    gateway.send(OTHER_KEY, Usage::Srtcp);
    gateway.held.insert(OTHER_KEY);
    let _in_use = gateway
        .ledger
        .index(numbered(1), Usage::Streams, gateway.now);
    gateway.send(numbered(2), Usage::Srtcp);
    gateway.pass_days(30);
    assert_eq!(gateway.index_rows(), 3);

    let index = gateway.ledger.index(KEY, Usage::Srtcp, gateway.now);
    gateway.ledger.note_dictated_ssrc(KEY);
    gateway.commit();
    assert!(index.draw().is_err());
}

#[test]
fn a_restore_renews_the_archived_permutations_for_every_later_run() {
    let mut gateway = Gateway::pruning();
    let (_, before) = gateway.send(KEY, Usage::Streams);
    gateway.pass_days(5);
    gateway.restart(Downtime::default(), true);
    gateway.restart(Downtime::default(), false);
    assert_ne!(gateway.send(KEY, Usage::Streams).1, before);
}

#[test]
fn a_key_that_was_put_after_the_backup_starts_above_moderate_use() {
    let mut gateway = Gateway::pruning();
    let backup = gateway.rows.clone();
    let elapsed = Duration::from_secs(600);
    let usages = [(KEY, Usage::Srtcp), (OTHER_KEY, Usage::ServerSrtcp)];
    let first = usages.map(|(key, usage)| gateway.send(key, usage).0);
    let backed_up_at = gateway.now;
    for (is_restored, least) in [(false, 128 * 600), (true, CLOCK_RANGE)] {
        (gateway.rows, gateway.now) = (backup.clone(), backed_up_at);
        gateway.restart(
            Downtime {
                elapsed,
                copied: false,
            },
            is_restored,
        );
        for ((key, usage), first) in usages.into_iter().zip(first) {
            assert!(gateway.send(key, usage).0 >= first + least);
        }
    }
}

#[test]
fn a_head_start_ends_after_a_day_so_that_later_keys_are_pruned() {
    let mut gateway = Gateway::pruning();
    gateway.restart(Downtime::default(), true);
    gateway.send(KEY, Usage::Srtcp);
    gateway.pass_days(1);
    gateway.send(OTHER_KEY, Usage::Srtcp);
    gateway.pass_days(3);
    assert!(gateway.ledger.dormant.keys().eq([&KEY]));
}

#[test]
fn busy_keys_and_jumps_of_the_clock_do_not_use_up_the_indexes_of_new_keys() {
    let mut gateway = Gateway::pruning();
    gateway.put_row(KEY, SrtcpIndex::COUNT);
    gateway.restart(Downtime::default(), false);
    gateway.now.0 += 50 * 365 * DAY_MS;
    for day in 0..10 * 365 {
        gateway.send(numbered(day), Usage::Srtcp);
        gateway.pass_days(1);
        assert!(gateway.index_rows() <= 4);
    }
    let (first, _) = gateway.send(OTHER_KEY, Usage::Srtcp);
    assert!(first <= FIRST_BASE + (10 * 365 + 8) * 86_400);

    // Once the base has stopped, rows stay, and even a key after a restore is far from its end.
    gateway.pass_days(20 * 365);
    assert_eq!(gateway.send(OTHER_KEY, Usage::Srtcp).0, LAST_BASE);
    gateway.pass_days(30);
    assert_eq!(gateway.index_rows(), 2);
    gateway.restart(Downtime::default(), true);
    let (first, _) = gateway.send(numbered(0), Usage::ServerSrtcp);
    assert!(SrtcpIndex::COUNT - first >= CLOCK_RANGE);
}

#[test]
fn a_large_backlog_goes_in_bounded_commits() {
    let mut gateway = Gateway::pruning();
    for number in 0..PRUNED_PER_COMMIT as u32 + 5 {
        gateway.put_row(numbered(number), LOWEST_INDEX);
    }
    gateway.restart(Downtime::default(), false);
    for (has_more, left) in [(true, 5), (false, 0)] {
        let mut writes = Vec::new();
        let found = gateway
            .ledger
            .prune(&gateway.held, WAIT, gateway.now, &mut writes);
        gateway.rows.apply(writes);
        assert_eq!((found, gateway.index_rows()), (has_more, left));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn indexes_rise_and_permutations_stay_through_crashes_and_lost_commits(
        steps in prop::collection::vec((0..8, 0..3_u32), 120),
    ) {
        let mut gateway = Gateway::new();
        let mut last_index = HashMap::default();
        let mut permutations = HashMap::default();
        for (action, number) in steps {
            let key = numbered(number);
            match action {
                0 => gateway.restart(Downtime::default(), false),
                1 => drop(gateway.sweep_next_day()),
                2 => gateway.now.0 -= 3 * DAY_MS,
                3 | 4 => gateway.pass_days(3),
                5 => {
                    gateway.ledger.index(key, Usage::Streams, gateway.now);
                    gateway.ledger.abort();
                }
                _ => {
                    let usage = if action == 6 { Usage::Srtcp } else { Usage::Streams };
                    let (index, permutation) = gateway.send(key, usage);
                    prop_assert!(last_index.insert(key, index) < Some(index));
                    if usage == Usage::Streams {
                        prop_assert_eq!(*permutations.entry(key).or_insert(permutation), permutation);
                    }
                }
            }
        }
    }
}
