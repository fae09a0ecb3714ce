//! What is written for a key with many streams, and what comes back from it.

use std::time::Instant;

use super::{parts::MAX_ENDED_STREAMS, *};
use crate::{
    keys::KeySerial,
    lab::NamedKey,
    srtp::{ReplayCheckpoint, SrtcpIndex, Ssrc, SsrcUse, StreamLease, Traffic},
    store::row::Rows,
};

/// The replay state of one SPK, and its store.
struct Fixture {
    tables: ReplayTables,
    spk: KeyVersion,
    rows: Rows,
    now: UnixMillis,
}

impl Fixture {
    fn new() -> Self {
        Self {
            tables: ReplayTables::new(WindowSize::MIN),
            spk: KeyVersion::new(NamedKey::generate("spk", Purpose::Spk).key, KeySerial(1)),
            rows: Rows::default(),
            now: UnixMillis(1_800_000_000_000),
        }
    }

    fn table(&mut self) -> Arc<StreamTable> {
        self.tables.table(&self.spk, Service::Mcptt)
    }

    /// A hop whose far end has sent its first packet.
    fn hop(&mut self, number: u32) -> StreamLease {
        let mut lease = StreamLease::new(self.table(), Ssrc(2 * number), SsrcUse::Own);
        assert!(accepts(&mut lease, number, 0));
        lease
    }

    fn take_checkpoint(&mut self) -> Vec<Write> {
        self.now.0 += 1000;
        let mut writes = Vec::new();
        self.tables.checkpoint(self.now, &mut writes);
        writes
    }

    /// Returns the octets written.
    fn checkpoint(&mut self) -> usize {
        let writes = self.take_checkpoint();
        let octets = writes.iter().map(Write::octets).sum();
        self.rows.apply(writes);
        octets
    }

    fn churn(&mut self, numbers: std::ops::Range<u32>) {
        let numbers: Vec<_> = numbers.collect();
        for round in numbers.chunks(100) {
            let _hops: Vec<_> = round.iter().map(|&number| self.hop(number)).collect();
            self.checkpoint();
        }
    }

    fn restart(&mut self) {
        self.tables = ReplayTables::new(WindowSize::MIN);
        self.tables.restore(&mut self.rows.contents()).unwrap();
    }

    /// The newest index of each far end, as the table has it.
    fn newest(&mut self) -> HashMap<u32, u32> {
        let marks = self.table().marks().into_iter();
        let newest = |mark: ReplayCheckpoint| Some((mark.ssrc.0 / 2, mark.newest?.get()));
        marks.filter_map(newest).collect()
    }
}

fn accepts(lease: &mut StreamLease, number: u32, index: u32) -> bool {
    let index = SrtcpIndex::new(index).unwrap();
    let outcome = lease.commit(
        Ssrc(2 * number + 1),
        index,
        Traffic::Control,
        Instant::now(),
    );
    outcome.is_ok()
}

#[test]
fn legs_that_have_gone_cost_no_writes_and_still_refuse_replays() {
    let mut fixture = Fixture::new();
    fixture.churn(0..3000);
    let mut hops: Vec<_> = (3000..3010).map(|it| (it, fixture.hop(it))).collect();
    fixture.checkpoint();
    for index in 1..20 {
        for (number, lease) in &mut hops {
            assert!(accepts(lease, *number, index));
        }
        let written = fixture.checkpoint();
        assert!(
            (1..3000).contains(&written),
            "{written} of {}",
            fixture.rows.contents().octets()
        );
    }
    assert_eq!(fixture.checkpoint(), 0);

    fixture.restart();
    let newest = fixture.newest();
    assert!((0..3010).all(|number| newest[&number] == if number < 3000 { 0 } else { 19 }));
    let mut lease = fixture.hop(4000);
    assert!(!accepts(&mut lease, 5, 0) && accepts(&mut lease, 5, 1));
    assert!(fixture.checkpoint() < 5000);
}

#[test]
fn superseded_marks_are_deleted_and_the_newest_survive_crashes_and_lost_commits() {
    let mut fixture = Fixture::new();
    let mut hops: Vec<_> = (0..600).map(|number| fixture.hop(number)).collect();
    let mut expected: HashMap<_, _> = (0..600).map(|number| (number, 0)).collect();
    fixture.checkpoint();
    let first_size = fixture.rows.contents().octets();
    for round in 1..=120 {
        for _ in 0..rand::random_range(1..200) {
            let number = rand::random_range(0..600);
            accepts(&mut hops[number as usize], number, round);
            expected.insert(number, round);
        }
        if round % 50 == 0 {
            fixture.take_checkpoint();
            fixture.tables.write_all_again(&mut Vec::new());
        }
        fixture.checkpoint();
        if round % 20 == 0 {
            let mut crashed = Fixture {
                spk: fixture.spk.clone(),
                rows: fixture.rows.clone(),
                ..Fixture::new()
            };
            crashed.restart();
            assert!(crashed.newest() == expected, "round {round}");
        }
    }
    assert!(fixture.rows.contents().octets() < 3 * first_size);
}

#[test]
fn the_oldest_ended_streams_are_forgotten_but_not_those_that_a_hop_holds() {
    let key = Fingerprint([1; 16]);
    let table = Arc::new(StreamTable::new(&Spares::new(WindowSize::MIN)));
    let mut quiet = StreamLease::new(table.clone(), Ssrc(0), SsrcUse::Own);
    assert!(accepts(&mut quiet, 0, 9));
    let mut parts = parts::Parts::new(key, key, UnixMillis(1));
    let mut rows = Rows::default();
    let last = 2 * MAX_ENDED_STREAMS as u32;
    for number in 2..=last {
        parts.raise(ReplayCheckpoint {
            ssrc: Ssrc(number),
            usage: SsrcUse::Own,
            newest: None,
        });
        if number == 2 || number % 1000 == 0 {
            let mut writes = Vec::new();
            parts.save(&table, false, UnixMillis(1), &mut writes);
            rows.apply(writes);
        }
    }
    let stored = rows.contents().take::<Marks>(Table::ReplayParts).unwrap();
    assert!(stored.iter().any(|(_, part)| part.has_forgotten));
    let streams = stored.iter().flat_map(|(_, part)| part.streams());
    let ssrcs: HashSet<_> = streams.map(|mark| mark.ssrc.0).collect();
    assert!(ssrcs.len() <= MAX_ENDED_STREAMS * 4 / 3);
    let mut kept = [0, 1]
        .into_iter()
        .chain(last - MAX_ENDED_STREAMS as u32 + 1..=last);
    assert!(kept.all(|ssrc| ssrcs.contains(&ssrc)));
}

#[test]
fn a_new_ssrc_is_stored_with_the_change_that_takes_it_out_of_its_leg() {
    let mut fixture = Fixture::new();
    fixture.churn(0..300);
    drop(fixture.hop(300));
    let mut writes = Vec::new();
    fixture.tables.save_new_ssrcs(fixture.now, &mut writes);
    fixture.rows.apply(writes);
    fixture.restart();
    assert!(fixture.table().knows(Ssrc(600)));
}

#[test]
fn all_parts_go_a_day_after_their_key() {
    let mut fixture = Fixture::new();
    fixture.churn(0..500);
    let held = [fixture.spk.fingerprint];
    let mut sweep = |keys: &[Fingerprint]| {
        fixture.now.0 += ORPHAN_MS + 1;
        let mut writes = Vec::new();
        let keys = keys.iter().copied().collect();
        fixture.tables.prune(&keys, fixture.now, &mut writes);
        fixture.rows.apply(writes);
        fixture.rows.contents().octets() > 0
    };
    let found = [sweep(&held), sweep(&held), sweep(&[]), sweep(&[])];
    assert_eq!(found, [true, true, true, false]);
}

#[test]
fn a_node_that_restarts_takes_on_its_own_parts_and_copies_those_of_others() {
    let mut fixture = Fixture::new();
    fixture.churn(0..500);
    let stored = fixture
        .rows
        .contents()
        .0
        .remove(&Table::ReplayParts)
        .unwrap();
    for (table, copies) in [(Table::ReplayParts, false), (Table::ReplayMarks, true)] {
        fixture.tables = ReplayTables::new(WindowSize::MIN);
        fixture.tables.share();
        let mut lease = fixture.hop(600);
        let rows = stored.iter().cloned();
        let rows = rows.map(|(name, value)| Write {
            table,
            name,
            value: Some(value),
        });
        fixture.tables.absorb(|_| Ok(vec![rows.collect()])).unwrap();
        assert!(
            (0..500)
                .step_by(50)
                .all(|number| !accepts(&mut lease, number, 0))
        );
        let written: usize = fixture.take_checkpoint().iter().map(Write::octets).sum();
        assert_eq!(written > 5000, copies, "{written}");
    }
}
