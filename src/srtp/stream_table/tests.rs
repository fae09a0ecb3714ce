use std::{
    sync::{Arc, Barrier},
    time::Instant,
};

use super::{
    lease::{MAX_REPORT_STREAMS, MAX_STREAMS, QUIET},
    *,
};
use crate::srtp::{Error, Freshness};

fn table() -> Arc<StreamTable> {
    Arc::new(StreamTable::new(&Spares::new(
        WindowSize::new(100).unwrap(),
    )))
}

fn own_lease(table: Arc<StreamTable>, ssrc: u32) -> StreamLease {
    StreamLease::new(table, Ssrc(ssrc), SsrcUse::Own)
}

fn accept(
    lease: &mut StreamLease,
    ssrc: u32,
    index: u32,
    now: Instant,
) -> Result<Freshness, Error> {
    let index = SrtcpIndex::new(index).unwrap();
    lease.check(Ssrc(ssrc), index)?;
    lease.commit(Ssrc(ssrc), index, Traffic::Control, now)
}

#[test]
fn the_window_has_the_configured_width_at_every_alignment() {
    let now = Instant::now();
    for newest in 1000..1033 {
        let mut lease = own_lease(table(), 0);
        assert_eq!(accept(&mut lease, 1, newest, now), Ok(Freshness::Newest));
        assert_eq!(accept(&mut lease, 1, newest - 100, now), Err(Error::TooOld));
        assert_eq!(accept(&mut lease, 1, newest - 99, now), Ok(Freshness::Late));
        assert_eq!(
            accept(&mut lease, 1, newest - 99, now),
            Err(Error::Replayed)
        );
    }
}

#[test]
fn an_ended_hop_leaves_its_history_even_across_a_restart() {
    let (table, now) = (table(), Instant::now());
    accept(&mut own_lease(table.clone(), 7), 1, 40, now).unwrap();
    let restarted = Arc::new(StreamTable::new(&Spares::new(WindowSize::MIN)));
    restarted.absorb(&table.marks());
    for table in [table, restarted] {
        let mut next = own_lease(table, 8);
        assert_eq!(accept(&mut next, 1, 40, now), Err(Error::Replayed));
        assert_eq!(accept(&mut next, 7, 0, now), Err(Error::Reflected));
        assert_eq!(accept(&mut next, 1, 41, now), Ok(Freshness::Newest));
    }
}

#[test]
fn live_streams_survive_any_amount_of_churn() {
    let (table, now) = (table(), Instant::now());
    let mut live = own_lease(table.clone(), 0);
    accept(&mut live, 1, 5, now).unwrap();
    for call in 1..5000 {
        accept(
            &mut own_lease(table.clone(), 2 * call),
            2 * call + 1,
            0,
            now,
        )
        .unwrap();
    }
    assert_eq!(accept(&mut live, 1, 5, now), Err(Error::Replayed));
    assert!((HISTORY_SLOTS..2 * HISTORY_SLOTS).contains(&table.capacity()));
}

#[test]
fn a_stream_that_loses_its_slot_is_remembered_up_to_the_bound() {
    let table = table();
    let now = Instant::now();
    let call = |table: &Arc<StreamTable>, number: u32| {
        let mut lease = own_lease(table.clone(), 2 * number);
        accept(&mut lease, 2 * number + 1, 9, now).unwrap();
    };
    let calls = MAX_HISTORY as u32 / 2;
    (0..calls).for_each(|number| call(&table, number));
    assert!(!table.has_forgotten());

    let restarted = Arc::new(StreamTable::new(&Spares::new(WindowSize::MIN)));
    restarted.absorb_history(&table.history_entries(), false);
    restarted.absorb(&table.marks());
    for table in [&table, &restarted] {
        let mut lease = own_lease(table.clone(), u32::MAX);
        for number in [0, 1, calls / 2, calls - 1] {
            assert_eq!(
                accept(&mut lease, 2 * number + 1, 9, now),
                Err(Error::Replayed)
            );
            assert_eq!(
                accept(&mut lease, 2 * number, 0, now),
                Err(Error::Reflected)
            );
        }
        assert_eq!(accept(&mut lease, 1, 10, now), Ok(Freshness::Newest));
    }

    let mut live = own_lease(table.clone(), u32::MAX).asking_for(Ssrc(u32::MAX - 1));
    accept(&mut live, 3, 10, now).unwrap();
    (calls..calls + 100).for_each(|number| call(&table, number));
    assert!(table.has_forgotten() && table.history_len() == MAX_HISTORY);
    assert!(live.may_be_forgotten(Ssrc(1 << 30)));
    assert!(!live.may_be_forgotten(Ssrc(3)) && !live.may_be_forgotten(Ssrc(u32::MAX - 1)));
}

#[test]
fn a_hop_stops_at_its_cap_and_reports_leave_room_for_floor_control() {
    let now = Instant::now();
    let mut lease = own_lease(table(), 0);
    let first = SrtcpIndex::new(0).unwrap();
    let reports = (1..100).filter(|&ssrc| {
        lease
            .commit(Ssrc(ssrc), first, Traffic::Report, now)
            .is_ok()
    });
    assert_eq!(reports.count(), MAX_REPORT_STREAMS);
    let control = (100..200).filter(|&ssrc| accept(&mut lease, ssrc, 0, now).is_ok());
    assert_eq!(control.count(), MAX_STREAMS - MAX_REPORT_STREAMS);
    assert_eq!(accept(&mut lease, 300, 0, now), Err(Error::TooManyStreams));
    assert_eq!(
        accept(&mut lease, 300, 0, now + QUIET),
        Ok(Freshness::Newest)
    );
}

#[test]
fn ten_thousand_hops_share_one_key() {
    let (table, now) = (table(), Instant::now());
    let mut leases: Vec<_> = (0..10_000)
        .map(|hop| own_lease(table.clone(), hop))
        .collect();
    for (lease, ssrc) in leases.iter_mut().zip(100_000..) {
        assert_eq!(accept(lease, ssrc, 0, now), Ok(Freshness::Newest));
        assert_eq!(accept(lease, ssrc - 100_000, 0, now), Err(Error::Reflected));
    }
}

#[test]
fn racing_workers_accept_each_packet_at_most_once() {
    let (table, now, start) = (table(), Instant::now(), Barrier::new(2));
    let worker = |own| {
        let accepted = (10..1010).flat_map(|ssrc| {
            let mut lease = own_lease(table.clone(), own);
            start.wait();
            let indexes: Vec<_> = (0..50)
                .filter(|&index| accept(&mut lease, ssrc, index, now).is_ok())
                .collect();
            indexes.into_iter().map(move |index| (ssrc, index))
        });
        accepted.collect::<Vec<_>>()
    };
    let mut accepted = std::thread::scope(|scope| {
        [1, 2]
            .map(|own| scope.spawn(move || worker(own)))
            .map(|thread| thread.join().unwrap())
            .concat()
    });
    let total = accepted.len();
    accepted.sort_unstable();
    accepted.dedup();
    assert_eq!(accepted.len(), total);
    assert!(total > 49_000, "{total}");
}

#[test]
fn another_nodes_marks_close_a_live_window_and_never_reopen_it() {
    let (table, now) = (table(), Instant::now());
    let mut lease = own_lease(table.clone(), 0);
    let absorb = |newest| {
        table.absorb(&[ReplayCheckpoint {
            ssrc: Ssrc(1),
            usage: SsrcUse::FarEnd,
            newest: SrtcpIndex::new(newest),
        }])
    };
    assert!(accept(&mut lease, 1, 1010, now).is_ok());
    absorb(1005);
    absorb(3);
    assert_eq!(accept(&mut lease, 1, 1005, now), Err(Error::Replayed));
    assert_eq!(accept(&mut lease, 1, 1010, now), Err(Error::Replayed));
    assert_eq!(accept(&mut lease, 1, 1006, now), Ok(Freshness::Late));
}
