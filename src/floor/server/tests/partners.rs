//! The members behind a partner, which here is C.

use MessageType::{Ack, MediaFlowControl, QueuePositionRequest, Release, Request};

use super::harness::*;

pub(super) fn track(references: &[u32], queueing: bool) -> Field<'_> {
    Field::TrackInfo(TrackInfo {
        queueing,
        participant_type: "unit",
        references: List::new(references),
    })
}

pub(super) fn references(reference: u32) -> References {
    References::new([reference]).unwrap()
}

pub(super) fn partner(id: MemberId, settings: PartnerSettings) -> Member {
    Member {
        partner: Some(settings),
        user: None,
        ..member(id)
    }
}

fn undeclared(id: MemberId) -> Member {
    Member {
        may_be_partner: true,
        user: None,
        ..member(id)
    }
}

fn call_of(policy: Policy, partner: Member) -> Call {
    let mut call = Call::with(policy, 2);
    call.join(C, |member| *member = partner);
    call
}

fn call_with(settings: PartnerSettings) -> Call {
    call_of(Policy::default(), partner(C, settings))
}

fn call() -> Call {
    call_with(PartnerSettings::default())
}

/// A request that may be queued.
pub(super) fn ask(call: &mut Call, leg: MemberId, reference: u32, priority: u8) -> String {
    call.send(
        leg,
        Request,
        false,
        &[Field::Priority(priority), track(&[reference], true)],
    )
}

pub(super) fn say(call: &mut Call, kind: MessageType, reference: u32) -> String {
    call.send(C, kind, false, &[track(&[reference], true)])
}

/// Returns the SSRC that the member is granted.
fn talk(call: &mut Call, reference: u32) -> Ssrc {
    ask(call, C, reference, 5);
    assert_eq!(call.message(0).kind, MessageType::Granted);
    call.message(0).audio_ssrc().unwrap()
}

fn is_temporary(call: &Call, index: usize) -> bool {
    call.message(index)
        .indicator()
        .unwrap()
        .contains(FloorIndicator::TEMPORARY_GROUP)
}

#[test]
fn members_are_told_apart_whether_or_not_the_partner_is_declared() {
    for mut call in [call(), call_of(Policy::default(), undeclared(C))] {
        assert_eq!(ask(&mut call, C, 1, 5), "C#1:Granted [AB]:Taken");
        assert_eq!(call.log.members, [Some(references(1))]);
        assert_eq!(ask(&mut call, C, 2, 5), "C#2:Position(1)");
        assert_eq!(ask(&mut call, C, 3, 9), "C#3:Position(1)");
        assert_eq!(say(&mut call, QueuePositionRequest, 2), "C#2:Position(2)");
        assert_eq!(ask(&mut call, C, 1, 5), "C#1:Granted");
        assert_eq!(say(&mut call, Release, 3), "C#3:Taken");
        assert_eq!(say(&mut call, Release, 4), "C#4:Taken");
        assert_eq!(say(&mut call, Release, 1), "C#2:Granted [AB]:Taken");
        assert_eq!(call.log.members, [1, 2].map(references).map(Some));
    }
}

#[test]
fn a_setting_says_which_references_identify_a_member() {
    use Identity::*;
    for (identify_by, same) in [
        (AllReferences, [false, false]),
        (FirstReference, [true, false]),
        (LastReference, [false, true]),
    ] {
        for (other, is_same) in [[1, 9], [9, 2]].iter().zip(same) {
            let mut call = call_with(PartnerSettings {
                identify_by,
                ..PartnerSettings::default()
            });
            call.send(C, Request, false, &[track(&[1, 2], true)]);
            call.send(C, Release, false, &[track(other, true)]);
            assert_eq!(call.server.talkers_on(C) == 0, is_same, "{identify_by:?}");
        }
    }
}

#[test]
fn the_header_ssrc_counts_only_if_the_partner_is_set_so() {
    for match_ssrc in [false, true] {
        let mut call = call_with(PartnerSettings {
            match_ssrc,
            ..PartnerSettings::default()
        });
        talk(&mut call, 1);
        let release = encode(Release, false, Ssrc(9), &[track(&[1], true)]).unwrap();
        call.step(|server, now, log| server.receive(C, &decode(&release), now, log));
        assert_eq!(call.server.talkers_on(C) == 1, match_ssrc);
    }
}

#[test]
fn two_partners_may_use_the_same_reference() {
    let mut call = call();
    call.join(D, |member| *member = partner(D, PartnerSettings::default()));
    assert_eq!(ask(&mut call, C, 1, 5), "C#1:Granted [ABD]:Taken");
    assert_eq!(ask(&mut call, D, 1, 5), "D#1:Position(1)");
}

#[test]
fn every_answer_has_the_track_info_of_its_request_and_the_idle_floor_has_none() {
    let mut call = call();
    for (references, queueing, expected) in [
        ([7, 1], false, "C#1:Granted [AB]:Taken"),
        ([7, 2], false, "C#2:Deny(1)"),
        ([7, 3], true, "C#3:Position(1)"),
    ] {
        let sent = track(&references, queueing);
        assert_eq!(call.send(C, Request, false, &[sent]), expected);
        assert_eq!(
            call.message(0).track_info().map(Field::TrackInfo),
            Some(sent)
        );
    }
    call.send(C, Release, false, &[track(&[7, 3], true)]);
    assert_eq!(
        call.send(C, Release, true, &[track(&[7, 1], false)]),
        "C#1:Ack [ABC]:Idle"
    );
    assert_eq!(call.request(A, 5), "A:Granted [BC]:Taken(A)");
}

#[test]
fn floor_revoke_goes_to_the_talker_whoever_has_spoken_last() {
    let mut call = call();
    talk(&mut call, 1);
    assert_eq!(ask(&mut call, C, 2, 200), "C#2:Position(1) C#1:Revoke(4)");
    say(&mut call, QueuePositionRequest, 3);
    assert_eq!(call.wait(1000), "C#1:Revoke(4)");
    assert_eq!(say(&mut call, Release, 1), "C#2:Granted [AB]:Taken");
}

#[test]
fn a_release_without_track_info_neither_ends_a_burst_nor_draws_a_floor_taken() {
    let mut call = call();
    talk(&mut call, 1);
    assert_eq!(call.release(C), "");
    assert_eq!(call.server.talkers_on(C), 1);
}

#[test]
fn stray_voice_from_a_partner_draws_no_floor_revoke() {
    let mut call = call();
    call.request(A, 5);
    assert_eq!(call.rtp(C), "dropped");

    let mut call = call_of(Policy::default(), undeclared(C));
    call.request(A, 5);
    assert_eq!(call.rtp(C), "dropped C:Revoke(3)");
    say(&mut call, Release, 1);
    assert_eq!(call.rtp(C), "dropped");
    assert_eq!(call.wait(2000), "");
}

#[test]
fn the_queueing_capability_decides_unless_the_partner_is_set_otherwise() {
    for (queueing_capability, leg, request, expected) in [
        (true, false, true, "C#1:Position(1)"),
        (true, true, false, "C#1:Deny(1)"),
        (false, false, true, "C#1:Deny(1)"),
        (false, true, false, "C#1:Position(1)"),
    ] {
        let settings = PartnerSettings {
            queueing_capability,
            ..PartnerSettings::default()
        };
        let mut call = call_of(
            Policy::default(),
            Member {
                queueing: leg,
                ..partner(C, settings)
            },
        );
        call.request(A, 5);
        assert_eq!(
            call.send(C, Request, false, &[track(&[1], request)]),
            expected
        );
    }
}

#[test]
fn the_temporary_group_flag_goes_to_a_partner_and_in_such_a_group_to_all() {
    for temporary_group in [false, true] {
        let policy = Policy {
            temporary_group,
            ..Policy::default()
        };
        let mut call = call_of(policy, partner(C, PartnerSettings::default()));
        talk(&mut call, 1);
        assert!(is_temporary(&call, 0));
        assert_eq!(is_temporary(&call, 1), temporary_group);
    }
}

#[test]
fn a_partner_acknowledges_for_itself_and_for_each_member() {
    let policy = Policy {
        request_acks: true,
        ..Policy::default()
    };
    let mut call = call_of(policy, partner(C, PartnerSettings::default()));
    call.request(A, 5);
    call.rtp(A);
    assert_eq!(call.release(C), "C:Taken(A)");
    say(&mut call, Release, 1);
    say(&mut call, Release, 2);
    let taken = Field::MessageType(MessageType::Taken);
    let own = [Field::Source(Source::NonControlling), taken];
    assert_eq!(call.send(C, Ack, false, &own), "");
    let members = [Field::Source(Source::Client), taken, track(&[1], true)];
    assert_eq!(call.send(C, Ack, false, &members), "");
    assert_eq!(call.wait(1000), "C#2:Taken(A)");
}

#[test]
fn a_partner_is_never_alone() {
    for only in [partner(C, PartnerSettings::default()), undeclared(C)] {
        let mut call = Call::empty(Policy::default());
        call.join(C, |member| *member = only);
        assert_eq!(ask(&mut call, C, 1, 5), "C#1:Granted []:Taken");
    }
}

#[test]
fn a_handset_has_no_members_and_a_path_too_long_to_answer_is_discarded() {
    let mut call = call();
    assert_eq!(ask(&mut call, A, 1, 5), "A:Granted [BC]:Taken(A)");
    assert_eq!(ask(&mut call, A, 2, 5), "A:Granted");
    assert_eq!(
        call.send(C, Request, false, &[track(&[1; 9], true)]),
        "discarded"
    );
    assert_eq!(call.server.members_behind(C), 0);
}

#[test]
fn floor_taken_names_the_user_of_the_request_where_the_partner_is_trusted() {
    let doubted = PartnerSettings {
        trust_user_id: false,
        ..PartnerSettings::default()
    };
    let declared = partner(C, PartnerSettings::default());
    let named = |leg: Member| Member {
        user: Some("C".into()),
        ..leg
    };
    for (leg, expected) in [
        (named(declared.clone()), Some("eve")),
        (undeclared(C), Some("eve")),
        (named(undeclared(C)), Some("C")),
        (partner(C, doubted), None),
        (
            Member {
                privacy: true,
                ..declared
            },
            None,
        ),
    ] {
        let mut call = call_of(Policy::default(), leg);
        call.send(C, Request, false, &[track(&[1], true), Field::User("eve")]);
        assert_eq!(call.message(1).granted_party(), expected);
    }
}

#[test]
fn one_member_cannot_stop_the_voice_of_all() {
    let mut call = call();
    let stop = [Field::MediaFlow(MediaFlow::Stop), track(&[1], true)];
    assert_eq!(call.send(C, MediaFlowControl, false, &stop), "");
    assert!(call.server.wants_media(C));
}

#[test]
fn the_queue_limit_denies_an_ordinary_request_and_makes_way_for_a_preemptive_one() {
    let limited = |queue_limit| PartnerSettings {
        queue_limit,
        ..PartnerSettings::default()
    };
    let mut call = call_with(limited(2));
    call.request(A, 5);
    ask(&mut call, C, 1, 5);
    ask(&mut call, C, 2, 5);
    assert_eq!(ask(&mut call, C, 3, 5), "C#3:Deny(7)");
    assert_eq!(call.request(B, 5), "B:Position(3)");
    assert_eq!(
        ask(&mut call, C, 4, 200),
        "C#2:Deny(7) C#4:Position(1) A:Revoke(4)"
    );
    assert_eq!(
        call.join(C, |member| *member = partner(C, limited(1))),
        "C#1:Deny(7)"
    );
}

#[test]
fn undeclared_partners_share_one_limit_and_any_number_of_members_are_answered() {
    let mut call = call_of(Policy::default(), undeclared(C));
    call.join(D, |member| *member = undeclared(D));
    talk(&mut call, 0);
    for reference in 1..=16 {
        assert_eq!(
            ask(&mut call, C, reference, 5),
            format!("C#{reference}:Position({reference})")
        );
    }
    for reference in 100..400 {
        assert_eq!(
            ask(&mut call, D, reference, 5),
            format!("D#{reference}:Deny(7)")
        );
    }
    assert_eq!(call.server.members_behind(D), 1);
    assert_eq!(say(&mut call, Release, 0), "C#1:Granted [ABD]:Taken");
}

#[test]
fn voice_is_the_talkers_under_its_granted_ssrc_or_its_own() {
    let mut call = call();
    let first = talk(&mut call, 1);
    assert_eq!(call.rtp_with(C, Ssrc(7)), "forwarded [AB]:Taken");
    assert_eq!(call.rtp_with(C, Ssrc(8)), "dropped");
    ask(&mut call, C, 2, 5);
    say(&mut call, Release, 1);
    let second = call.message(0).audio_ssrc().unwrap();
    assert_ne!(first, second);
    // The former talker's late packets are not taken for the new one's.
    assert_eq!(call.rtp_with(C, Ssrc(7)), "dropped");
    assert_eq!(call.rtp_with(C, first), "dropped");
    assert_eq!(call.rtp_with(C, second), "forwarded");
    call.wait(201);
    assert_eq!(call.rtp_with(C, Ssrc(9)), "forwarded [AB]:Taken");
}

#[test]
fn each_of_several_talkers_behind_a_partner_has_its_own_timers() {
    let mut call = call_of(
        talkers(Talkers::Multi(3)),
        partner(C, PartnerSettings::default()),
    );
    talk(&mut call, 1);
    let second = talk(&mut call, 2);
    call.wait(3000);
    assert_eq!(call.rtp_with(C, second), "forwarded");
    assert_eq!(call.wait(1000), "[ABC]:ReleaseMultiTalker");
    assert_eq!(call.log.members, [Some(references(1))]);
    assert_eq!(call.server.talkers_on(C), 1);
}

#[test]
fn voice_returns_to_the_partner_unless_it_is_set_otherwise() {
    for return_voice in [false, true] {
        let mut call = call_with(PartnerSettings {
            return_voice,
            ..PartnerSettings::default()
        });
        talk(&mut call, 1);
        assert_eq!(call.server.returns_voice(C), return_voice);
    }
    let mut call = call_of(Policy::default(), undeclared(C));
    call.request(C, 5);
    assert!(!call.server.returns_voice(C));
}

#[test]
fn orders_name_a_member_or_take_the_partners_own() {
    let mut call = call();
    assert_eq!(call.order(Server::grant, C), Err(CommandError::NeedsMember));
    assert_eq!(
        call.server.named_member(A, references(1)),
        Err(CommandError::NotPartner)
    );
    assert_eq!(
        call.server.known_member(C, references(1)),
        Err(CommandError::NotTalkingOrQueued)
    );
    let first = call.server.named_member(C, references(1)).unwrap();
    assert_eq!(
        call.order(Server::grant, first).unwrap(),
        "C#1:Granted [AB]:Taken"
    );
    for reference in 2..=5 {
        ask(&mut call, C, reference, 5);
    }
    let third = call.server.known_member(C, references(3)).unwrap();
    assert_eq!(
        call.order(Server::revoke, third).unwrap(),
        "C#3:QueuedRequests"
    );
    assert_eq!(
        call.order(Server::grant, C).unwrap(),
        "C#2:Position(1) C#1:Revoke(4)"
    );
    say(&mut call, Release, 1);
    assert_eq!(call.order(Server::revoke, C).unwrap(), "C#2:Revoke(4)");
    call.request(A, 200);
    say(&mut call, Release, 2);
    assert_eq!(
        call.order(Server::revoke, C).unwrap(),
        "C#4:QueuedRequests C#5:QueuedRequests"
    );
}

#[test]
fn members_leave_with_their_partner_and_lose_its_rights_with_it() {
    let busy = || {
        let mut call = call();
        talk(&mut call, 1);
        ask(&mut call, C, 2, 5);
        call.request(A, 5);
        call
    };
    let mut call = busy();
    assert_eq!(call.leave(C), "A:Granted [B]:Taken(A)");
    assert_eq!(call.server.members_behind(C), 0);
    let listener = Member {
        receive_only: true,
        ..partner(C, PartnerSettings::default())
    };
    for update in [listener, member(C)] {
        assert_eq!(
            busy().join(C, |member| *member = update),
            "C#1:Revoke(3) C#2:Deny(5)"
        );
    }
}

#[test]
fn members_keep_the_floor_and_their_places_over_a_restart() {
    let mut before = call_of(Policy::default(), undeclared(C));
    let ssrc = talk(&mut before, 1);
    ask(&mut before, C, 2, 5);
    let mut call = Call::empty(Policy::default());
    call.server.join(A, member(A));
    call.server.join(C, undeclared(C));
    let mut restore = |stored: Standing| {
        let json = serde_json::to_string(&before.server.partner_route(stored.member)).unwrap();
        let route = serde_json::from_str(&json).unwrap();
        Standing {
            member: call.server.admit(C, route).unwrap(),
            ..stored
        }
    };
    let talkers: Vec<_> = before.server.talkers().map(&mut restore).collect();
    let queue: Vec<_> = before.server.queue().map(&mut restore).collect();
    call.step(|server, now, log| server.resume(SequenceNumber(1), &talkers, &queue, now, log));
    assert_eq!(call.rtp_with(C, ssrc), "forwarded [A]:Taken");
    assert_eq!(say(&mut call, Release, 1), "C#2:Granted [A]:Taken");
    assert_eq!(
        call.message(0).track_info().map(Field::TrackInfo),
        Some(track(&[2], true))
    );
}
