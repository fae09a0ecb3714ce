//! The limits of the history.

use super::*;
use crate::mikey::generate_key;

const WINDOW_MS: u64 = 300;

fn new_key(purpose: Purpose) -> Key {
    generate_key(purpose, &mut rand::rng())
}

fn apply(history: &mut History, updates: Vec<Update>) {
    for (record, time) in updates {
        assert_eq!(
            Record::from_row_name(record.write(time).name()),
            Some(record)
        );
        history.set(record, time);
    }
}

/// Each key has a name of its own.
fn receive(history: &mut History, key: &Key, sent_at: u64, now: u64) -> Result<(), Refusal> {
    let name = key.id.to_string();
    let end = (key.purpose == Purpose::Csk).then_some(UnixMillis(sent_at + WINDOW_MS));
    let signed = format!("{name} {sent_at}");
    let delivery = Delivery {
        name: &name,
        key,
        tag: ReplayTag::new(signed.as_bytes(), UnixMillis(sent_at), end),
        revokes: false,
    };
    history.check(&delivery, UnixMillis(now))?;
    let updates = history.receive(&delivery, UnixMillis(now))?;
    apply(history, updates);
    Ok(())
}

#[test]
fn recent_messages_are_refused_rather_than_forgotten() {
    let mut history = History {
        recent_messages: Pool::new(1),
        ..History::default()
    };
    let csk = new_key(Purpose::Csk);
    let mut receive = |sent_at, now| receive(&mut history, &csk, sent_at, now);
    assert_eq!(receive(0, 0), Ok(()));
    assert_eq!(receive(300, 300), Err(Refusal::Full));
    assert_eq!(receive(0, 300), Err(Refusal::Replayed));
    assert_eq!(receive(300, 301), Ok(()));
    // The clock steps back.
    assert_eq!(receive(0, 0), Err(Refusal::Forgotten));
    assert_eq!(history.times.len(), 1);
}

#[test]
fn a_group_key_that_is_dropped_for_room_still_cannot_come_back() {
    let mut history = History {
        group_keys: Pool::new(6),
        ..History::default()
    };
    let keys: Vec<_> = (1..=10).map(|time| (time, new_key(Purpose::Gmk))).collect();
    for (time, key) in &keys {
        assert_eq!(receive(&mut history, key, *time, 100), Ok(()));
        assert!(history.times.len() <= 7);
    }
    for (time, key) in &keys {
        let refusal = if *time <= 8 {
            Refusal::Forgotten
        } else {
            Refusal::Replayed
        };
        assert_eq!(receive(&mut history, key, *time, 100), Err(refusal));
    }
}

#[test]
fn the_oldest_revocation_makes_room_and_shuts_no_other_key_out() {
    let mut history = History {
        revocations: Pool::new(2),
        ..History::default()
    };
    let keys = [Purpose::Csk; 3].map(new_key);
    for (time, key) in (10..).zip(&keys) {
        let updates = history.set_revoked(key, true, UnixMillis(time));
        apply(&mut history, updates);
    }
    assert_eq!(
        keys.map(|key| history.is_revoked(&key)),
        [false, true, true]
    );
    assert_eq!(
        receive(&mut history, &new_key(Purpose::Gmk), 1, 100),
        Ok(())
    );
}
