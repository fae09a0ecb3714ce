use super::*;
use crate::srtp::IndexError;

const KEY: Fingerprint = Fingerprint([1; 16]);
const NOW: UnixMillis = UnixMillis(1_800_000_000_000);

/// Commits, and returns what a store would now hold for the key.
fn commit(ledger: &mut Ledger) -> Vec<Write> {
    let writes = ledger.writes().collect();
    ledger.confirm();
    writes
}

fn restore(writes: &[Write], seconds: u64, copied: bool) -> (Ledger, bool) {
    let rows = writes
        .iter()
        .map(|write| (write.name.clone(), write.value.clone().unwrap()))
        .collect();
    let gap = Gap {
        elapsed: Duration::from_secs(seconds),
        copied,
    };
    Ledger::restore(
        &mut Contents([(Table::Indexes, rows)].into()),
        gap,
        false,
        NOW,
    )
    .unwrap()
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
    let index = ledger.index(KEY, NOW);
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
    let index = ledger.index(KEY, NOW);
    let stored = commit(&mut ledger);
    let last = drain(&index);
    assert_eq!(
        restore(&stored, 0, false).0.index(KEY, NOW).next(),
        last + 1
    );
}

#[test]
fn a_key_that_is_dropped_and_taken_up_again_wastes_nothing() {
    let mut ledger = Ledger::default();
    let first = ledger.index(KEY, NOW).next();
    for call in 0..100 {
        let index = ledger.index(KEY, NOW);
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
    let index = ledger.index(KEY, NOW);
    let backup = commit(&mut ledger);
    let mut last = 0;
    for _ in 0..4 {
        last = drain(&index);
        ledger.review(NOW);
        commit(&mut ledger);
    }
    let start = |seconds| restore(&backup, seconds, true).0.index(KEY, NOW).next();
    assert!(start(1) > last);
    assert_eq!(u64::from(start(2) - start(1)), COPY_RATE);
    assert!(!restore(&backup, 3600, true).1);
    assert!(restore(&backup, 86_400, true).1);
}

#[test]
fn a_shuffle_outlives_rest_and_restarts_and_so_does_its_renewal() {
    let mut ledger = Ledger::default();
    let first = ledger.index(KEY, NOW).shuffle();
    let stored = commit(&mut ledger);
    ledger.review(NOW);
    for mut later in [
        ledger,
        restore(&stored, 9, false).0,
        restore(&stored, 9, true).0,
    ] {
        assert_eq!(later.index(KEY, NOW).shuffle(), first);
    }

    // The key is not in use when the renewal is written.
    let (mut renewing, _) = restore(&stored, 365 * 86_400, false);
    let stored = commit(&mut renewing);
    let renewed = restore(&stored, 0, false).0.index(KEY, NOW).shuffle();
    assert!(renewed != first && renewed == renewing.index(KEY, NOW).shuffle());
}

#[test]
fn the_end_of_a_key_is_announced_and_final() {
    let stored = Reservation {
        limit: SrtcpIndex::COUNT - 10,
        block: MIN_BLOCK,
        shuffle: Shuffle(1),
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
    let index = ledger.index(KEY, NOW);
    commit(&mut ledger);
    assert_eq!(ledger.review(NOW), [(KEY, IndexNews::NearLimit)]);
    assert_eq!(drain(&index), SrtcpIndex::COUNT - 1);
    assert_eq!(ledger.review(NOW), [(KEY, IndexNews::Exhausted)]);
    assert_eq!(ledger.review(NOW), []);
    commit(&mut ledger);
    assert_eq!(index.draw(), Err(IndexError::Exhausted));
}
