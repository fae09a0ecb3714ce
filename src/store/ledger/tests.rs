use super::*;
use crate::srtp::IndexError;

const KEY: Fingerprint = Fingerprint([1; 16]);
const OTHER_KEY: Fingerprint = Fingerprint([2; 16]);
const NOW: UnixMillis = UnixMillis(1_800_000_000_000);

/// Commits, and returns what a store would now hold for the key.
fn commit(ledger: &mut Ledger) -> Vec<Write> {
    let writes = ledger.writes().collect();
    ledger.confirm();
    writes
}

fn contents(writes: &[Write]) -> Contents {
    let rows = writes
        .iter()
        .map(|write| (write.name.clone(), write.value.clone().unwrap()))
        .collect();
    Contents([(Table::Indexes, rows)].into())
}

fn restore(writes: &[Write], seconds: u64, copied: bool) -> (Ledger, bool) {
    let downtime = Downtime {
        elapsed: Duration::from_secs(seconds),
        copied,
    };
    Ledger::restore(&mut contents(writes), downtime, false, NOW).unwrap()
}

/// A start at which the operator says that the store was restored.
fn restore_as_told(writes: &[Write]) -> Ledger {
    let restored = Ledger::restore(&mut contents(writes), Downtime::default(), true, NOW);
    restored.unwrap().0
}

fn row(key: Fingerprint, limit: u32, block: u32) -> Write {
    let row = serde_json::json!({"limit": limit, "block": block, "shuffle": 1});
    Write::new(Table::Indexes, hex::encode(key.0), Some(&row))
}

fn sends_under_a_dictated_ssrc(ledger: &mut Ledger, key: Fingerprint) -> bool {
    let index = ledger.index(key, Usage::Srtcp, NOW);
    ledger.note_dictated_ssrc(key);
    commit(ledger);
    index.draw().is_ok()
}

fn drain(index: &SendIndex) -> u32 {
    std::iter::from_fn(|| index.draw().ok())
        .last()
        .unwrap()
        .get()
}

#[test]
fn nothing_is_sent_before_its_block_is_on_disk() {
    let mut ledger = Ledger::default();
    let index = ledger.index(KEY, Usage::Srtcp, NOW);
    ledger.abort();
    ledger.confirm();
    assert_eq!(index.draw(), Err(IndexError::NotReserved));
    ledger.review(NOW);
    assert_eq!(commit(&mut ledger).len(), 1);
    assert!(index.draw().is_ok());
}

#[test]
fn a_restart_goes_on_above_everything_that_could_have_been_sent() {
    let mut ledger = Ledger::default();
    let index = ledger.index(KEY, Usage::Srtcp, NOW);
    let stored = commit(&mut ledger);
    let last = drain(&index);
    assert_eq!(
        restore(&stored, 0, false)
            .0
            .index(KEY, Usage::Srtcp, NOW)
            .next(),
        last + 1
    );
}

#[test]
fn a_key_that_is_dropped_and_taken_up_again_wastes_nothing() {
    let mut ledger = Ledger::default();
    let first = ledger.index(KEY, Usage::Srtcp, NOW).next();
    for call in 0..100 {
        let index = ledger.index(KEY, Usage::Srtcp, NOW);
        commit(&mut ledger);
        assert_eq!(index.draw().unwrap().get(), first + call);
        drop(index);
        ledger.review(NOW);
        assert!(ledger.open.is_empty());
    }
}

#[test]
fn a_restored_backup_starts_above_what_was_sent_after_it() {
    let mut ledger = Ledger::default();
    let index = ledger.index(KEY, Usage::Srtcp, NOW);
    let backup = commit(&mut ledger);
    let mut last = 0;
    for _ in 0..4 {
        last = drain(&index);
        ledger.review(NOW);
        commit(&mut ledger);
    }
    let start = |seconds| {
        restore(&backup, seconds, true)
            .0
            .index(KEY, Usage::Srtcp, NOW)
            .next()
    };
    assert!(start(1) > last);
    assert_eq!(u64::from(start(2) - start(1)), COPY_RATE);
    assert!(!restore(&backup, 3600, true).1);
    assert!(restore(&backup, 86_400, true).1);
}

#[test]
fn a_permutation_outlives_rest_and_restarts_and_so_does_its_renewal() {
    let mut ledger = Ledger::default();
    let first = ledger.index(KEY, Usage::Srtcp, NOW).permutation();
    let stored = commit(&mut ledger);
    ledger.review(NOW);
    for mut later in [
        ledger,
        restore(&stored, 9, false).0,
        restore(&stored, 9, true).0,
    ] {
        assert_eq!(later.index(KEY, Usage::Srtcp, NOW).permutation(), first);
    }

    // The key is not in use when the renewal is written.
    let (mut renewing, _) = restore(&stored, 365 * 86_400, false);
    let stored = commit(&mut renewing);
    let renewed = restore(&stored, 0, false)
        .0
        .index(KEY, Usage::Srtcp, NOW)
        .permutation();
    assert!(renewed != first && renewed == renewing.index(KEY, Usage::Srtcp, NOW).permutation());
}

#[test]
fn the_end_of_a_key_is_announced_and_final() {
    let stored = Reservation {
        limit: SrtcpIndex::COUNT - 10,
        block: MIN_BLOCK,
        permutation: SsrcPermutation(1),
        in_doubt: false,
        srtcp_only: false,
    };
    let (mut ledger, _) = restore(
        &[Write::new(
            Table::Indexes,
            hex::encode(KEY.0),
            Some(&stored),
        )],
        0,
        false,
    );
    let index = ledger.index(KEY, Usage::Srtcp, NOW);
    commit(&mut ledger);
    assert_eq!(ledger.review(NOW), [(KEY, IndexAlert::NearLimit)]);
    assert_eq!(drain(&index), SrtcpIndex::COUNT - 1);
    assert_eq!(ledger.review(NOW), [(KEY, IndexAlert::Exhausted)]);
    assert_eq!(ledger.review(NOW), []);
    commit(&mut ledger);
    assert_eq!(index.draw(), Err(IndexError::Exhausted));
}

/// Times from the epoch on, on both sides of where the clock's part of a first index wraps.
fn clocks() -> impl Iterator<Item = UnixMillis> {
    let wrap = u64::from(CLOCK_RANGE) / 128 * 1000;
    [0, 1, wrap - 8, wrap, 858 * wrap + 1000, NOW.0, u64::MAX]
        .into_iter()
        .map(UnixMillis)
}

#[test]
fn no_index_is_below_the_lowest_whatever_the_clock_or_the_store_says() {
    for now in clocks() {
        let (stored_low, _) = restore(&[row(KEY, 5, MIN_BLOCK)], 0, false);
        for mut ledger in [Ledger::default(), stored_low, restore_as_told(&[])] {
            let index = ledger.index(KEY, Usage::Srtcp, now);
            commit(&mut ledger);
            assert!(index.draw().unwrap().get() >= LOWEST_INDEX, "{now:?}");
        }
    }
}

#[test]
fn a_key_that_a_restored_store_does_not_know_starts_far_above_any_ordinary_start() {
    let ordinary = clocks().map(|now| Ledger::default().index(KEY, Usage::Srtcp, now).next());
    let first = |usage, now| restore_as_told(&[]).index(KEY, usage, now).next();
    let spks = clocks().map(|now| first(Usage::ServerSrtcp, now));
    let first_day = clocks().filter(|&now| now <= NOW);
    let restored = spks.chain(first_day.map(|now| first(Usage::Srtcp, now)));
    assert!(restored.min().unwrap() > ordinary.max().unwrap() + (1 << 28));
}

#[test]
fn a_key_in_doubt_stops_for_a_dictated_ssrc_in_every_later_run() {
    let mut reported = restore_as_told(&[row(KEY, LOWEST_INDEX, MIN_BLOCK)]);
    let (restarted, _) = restore(&commit(&mut reported), 0, false);
    for mut ledger in [reported, restarted] {
        assert!(ledger.is_in_doubt(KEY));
        let index = ledger.index(KEY, Usage::Srtcp, NOW);
        commit(&mut ledger);
        assert!(ledger.is_in_doubt(KEY) && !ledger.is_in_doubt(OTHER_KEY));
        let last = index.draw().unwrap().get();
        assert!(!sends_under_a_dictated_ssrc(&mut ledger, KEY));
        assert_eq!(ledger.review(NOW), [(KEY, IndexAlert::InDoubt)]);
        assert_eq!(ledger.left(KEY, NOW).unwrap().count, 0);
        assert!(sends_under_a_dictated_ssrc(&mut ledger, OTHER_KEY));

        // Once those hops are gone, the key serves hops with SSRCs of the gateway's own again.
        drop(index);
        ledger.review(NOW);
        let index = ledger.index(KEY, Usage::Srtcp, NOW);
        commit(&mut ledger);
        assert!(index.draw().unwrap().get() > last);
        assert!(!sends_under_a_dictated_ssrc(&mut ledger, KEY));
    }
}

#[test]
fn only_the_key_whose_skip_is_too_long_is_put_in_doubt_and_the_others_skip() {
    let stored = [
        row(KEY, LOWEST_INDEX, MAX_BLOCK),
        row(OTHER_KEY, LOWEST_INDEX, MIN_BLOCK),
    ];
    let (mut ledger, renews) = restore(&stored, 86_400, false);
    assert!(renews && !sends_under_a_dictated_ssrc(&mut ledger, KEY));
    let skipped = ledger.index(OTHER_KEY, Usage::Srtcp, NOW).next() - LOWEST_INDEX;
    assert_eq!(skipped, 128 * 86_400);
    assert!(sends_under_a_dictated_ssrc(&mut ledger, OTHER_KEY));
}

#[test]
fn the_least_count_and_the_least_time_may_be_of_different_keys() {
    let (mut ledger, _) = restore(&[row(KEY, SrtcpIndex::COUNT - 9000, MIN_BLOCK)], 0, false);
    assert_eq!(ledger.least_left(NOW), None);
    assert_eq!(ledger.left(KEY, NOW).unwrap().count, 9000);
    assert_eq!(ledger.left(OTHER_KEY, NOW), None);

    let _idle = ledger.index(KEY, Usage::Srtcp, NOW);
    let busy = ledger.index(OTHER_KEY, Usage::Srtcp, NOW);
    commit(&mut ledger);
    for _ in 0..60_000 {
        busy.draw().unwrap();
    }
    let least = ledger.least_left(UnixMillis(NOW.0 + 60_000)).unwrap();
    let at_1000_a_second = Duration::from_millis((SrtcpIndex::COUNT - busy.next()).into());
    assert_eq!((least.count, least.time), (9000, Some(at_1000_a_second)));
}
