//! The start of a temporary group (TS 24.380 6.3.4.8). C and D are partners.

use std::sync::Arc;

use super::harness::*;
use super::partners::{ask, partner, references, say, track};

fn policy(mode: Talkers, initialising: bool) -> Policy {
    Policy {
        temporary_group: true,
        initialising,
        ..talkers(mode)
    }
}

/// A has asked for the floor by joining, if it has a priority.
fn initialising(mode: Talkers, implicit: Option<u8>) -> Call {
    let mut call = Call::empty(policy(mode, true));
    let originator = Member {
        implicit_request: implicit.is_some(),
        priority: implicit,
        ..member(A)
    };
    call.server.join(A, originator);
    for id in [C, D] {
        call.server
            .join(id, partner(id, PartnerSettings::default()));
    }
    assert_eq!(call.settle(), "");
    call
}

/// The partner's answer reports its member 1 as talking.
fn report(call: &mut Call, id: MemberId, priority: u8) -> String {
    let talker = ReportedTalker {
        route: Route::new(references(1), "unit", true),
        user: Some("eve".into()),
        priority: Some(priority),
        urgency: Urgency::Normal,
    };
    call.join(id, |member| {
        *member = Member {
            reported_talker: Some(Arc::new(talker)),
            ..partner(id, PartnerSettings::default())
        }
    })
}

fn start(call: &mut Call, mode: Talkers) -> String {
    assert_eq!(call.configure(policy(mode, false)), "");
    call.settle()
}

#[test]
fn no_timer_runs_and_nobody_is_granted_until_all_have_answered() {
    let mut call = initialising(Talkers::Single, Some(5));
    assert_eq!(report(&mut call, C, 9), "");
    assert_eq!(call.rtp(C), "dropped");
    assert_eq!(
        call.order(Server::grant, A),
        Err(CommandError::Initialising)
    );
    assert_eq!(call.server.next_deadline(), None);
}

#[test]
fn the_highest_reported_talker_is_granted_and_the_others_are_revoked() {
    let mut call = initialising(Talkers::Single, None);
    report(&mut call, C, 5);
    report(&mut call, D, 9);
    assert_eq!(
        start(&mut call, Talkers::Single),
        "C#1:Revoke(4) D#1:Granted [AC]:Taken(eve)"
    );
    assert_eq!(call.wait(1000), "D#1:Granted");
}

#[test]
fn an_implicit_request_wins_only_with_a_higher_priority() {
    for (priority, expected) in [
        (6, "C#1:Revoke(4) A:Granted [CD]:Taken(A)"),
        (5, "C#1:Granted [AD]:Taken(eve) A:Position(1)"),
    ] {
        let mut call = initialising(Talkers::Single, Some(priority));
        report(&mut call, C, 5);
        assert_eq!(start(&mut call, Talkers::Single), expected);
    }
}

#[test]
fn with_no_report_the_implicit_request_is_granted_or_the_floor_is_idle() {
    let mut call = initialising(Talkers::Single, Some(5));
    assert_eq!(start(&mut call, Talkers::Single), "A:Granted [CD]:Taken(A)");
    let mut call = initialising(Talkers::Single, None);
    assert_eq!(start(&mut call, Talkers::Single), "[ACD]:Idle");
}

#[test]
fn requests_meanwhile_are_queued_or_denied_by_their_capability() {
    let mut call = initialising(Talkers::Single, None);
    assert_eq!(ask(&mut call, C, 2, 5), "C#2:Position(1)");
    assert_eq!(ask(&mut call, C, 3, 5), "C#3:Position(2)");
    assert_eq!(
        call.send(C, MessageType::Request, false, &[track(&[4], false)]),
        "C#4:Deny(1)"
    );
    assert_eq!(say(&mut call, MessageType::Release, 2), "");
    assert_eq!(
        say(&mut call, MessageType::QueuePositionRequest, 3),
        "C#3:Position(1)"
    );
    assert_eq!(start(&mut call, Talkers::Single), "C#3:Granted [AD]:Taken");
}

#[test]
fn a_multi_talker_group_keeps_as_many_talkers_as_it_has_places() {
    let mut call = initialising(Talkers::Multi(2), None);
    report(&mut call, C, 5);
    report(&mut call, D, 9);
    start(&mut call, Talkers::Multi(2));
    assert_eq!([C, D].map(|leg| call.server.talkers_on(leg)), [1, 1]);
}

#[test]
fn a_late_report_gets_a_free_floor_and_counts_only_once() {
    let mut call = initialising(Talkers::Single, None);
    start(&mut call, Talkers::Single);
    assert_eq!(report(&mut call, C, 5), "C#1:Granted [AD]:Taken(eve)");
    assert_eq!(report(&mut call, D, 9), "D#1:Revoke(4)");
    say(&mut call, MessageType::Release, 1);
    assert_eq!(report(&mut call, C, 5), "");
}

#[test]
fn a_restart_keeps_an_initialising_group_waiting_with_its_reports_and_its_queue() {
    let mut call = initialising(Talkers::Single, None);
    report(&mut call, C, 5);
    let waiting = Standing {
        member: A,
        priority: 5,
        urgency: Urgency::Normal,
        revoking: false,
    };
    call.step(|server, now, log| server.resume(SequenceNumber(0), &[], &[waiting], now, log));
    assert_eq!(call.transcript(), "");
    assert_eq!(
        start(&mut call, Talkers::Single),
        "C#1:Granted [AD]:Taken(eve)"
    );
    assert_eq!(call.queue(), "A");
}
