//! What the server puts into its messages.

use super::harness::*;

const PLACE: Location = Location::MbmsServiceArea(7);
const ALIAS: &str = "sip:engine1@example.org";
const DETAILS: [Field; 2] = [Field::Location(PLACE), Field::FunctionalAlias(ALIAS)];

fn details<'a>(taken: &Message<'a>) -> (Option<Location>, Option<&'a str>) {
    (taken.location(), taken.functional_alias())
}

fn track<'a>(participant_type: &'a str, references: &'a [u32]) -> TrackInfo<'a> {
    TrackInfo {
        queueing: true,
        participant_type,
        references: List::new(references),
    }
}

#[test]
fn track_info_is_echoed_to_its_sender_only() {
    let mut call = Call::idle();
    let (a, b) = (track("dispatcher", &[1, 2]), track("", &[3]));
    call.send(A, MessageType::Request, false, &[Field::TrackInfo(a)]);
    assert_eq!(
        (call.message(0).track_info(), call.message(1).track_info()),
        (Some(a), None)
    );
    assert_eq!(
        call.send(B, MessageType::Request, false, &[Field::TrackInfo(b)]),
        "B:Position(1)"
    );
    assert_eq!(call.message(0).track_info(), Some(b));
    assert_eq!(
        call.send(B, MessageType::Release, false, &[Field::TrackInfo(b)]),
        "B:Taken(A)"
    );
    assert_eq!(call.message(0).track_info(), Some(b));
    call.order(Server::revoke, A).unwrap();
    assert_eq!(call.message(0).track_info(), Some(a));
    call.release(A);
    assert_eq!(call.release(A), "A:Idle");
    assert_eq!(call.message(0).track_info(), None);
}

#[test]
fn track_info_is_stored_within_bounds() {
    let mut call = Call::with(Policy::default(), 1);
    let long = "x".repeat(33);
    call.send(
        A,
        MessageType::Request,
        false,
        &[Field::TrackInfo(track(&long, &[1; 8]))],
    );
    assert_eq!(call.message(0).track_info(), Some(track("", &[1; 8])));
    call.send(
        A,
        MessageType::Request,
        false,
        &[Field::TrackInfo(track("", &[1; 9]))],
    );
    assert_eq!(call.message(0).track_info(), None);
}

#[test]
fn taken_has_the_location_and_alias_of_the_request_that_was_granted() {
    let mut call = Call::taken();
    assert_eq!(
        details(&call.message(1)),
        (Some(Location::NotProvided), None)
    );
    call.send(B, MessageType::Request, false, &DETAILS);
    call.release(A);
    assert_eq!(details(&call.message(1)), (Some(PLACE), Some(ALIAS)));
    call.join(D, |_| ());
    assert_eq!(details(&call.message(0)), (Some(PLACE), Some(ALIAS)));
}

#[test]
fn a_location_and_an_alias_end_with_their_burst_or_their_request() {
    for mut call in [Call::idle(), Call::taken()] {
        call.send(B, MessageType::Request, false, &DETAILS);
        call.release(B);
        call.release(A);
        call.order(Server::grant, B).unwrap();
        assert_eq!(
            details(&call.message(1)),
            (Some(Location::NotProvided), None)
        );
    }
}

#[test]
fn privacy_withholds_location_and_alias_and_keeps_the_lists_in_step() {
    let mut call = Call::with(talkers(Talkers::Multi(2)), 3);
    call.join(A, |m| m.privacy = true);
    call.send(A, MessageType::Request, false, &DETAILS);
    assert_eq!(
        details(&call.message(1)),
        (Some(Location::NotProvided), None)
    );
    assert_eq!(call.message(1).functional_aliases(), None);
    call.send(B, MessageType::Request, false, &DETAILS);
    let taken = call.message(1);
    assert_eq!(
        taken.locations(),
        Some(List::new(&[Location::NotProvided, PLACE]))
    );
    assert_eq!(taken.functional_aliases(), Some(List::new(&["", ALIAS])));
}

#[test]
fn privacy_withholds_the_identity_everywhere() {
    let mut call = Call::with(talkers(Talkers::Multi(2)), 3);
    call.join(A, |m| m.privacy = true);
    assert_eq!(call.request(A, 0), "A:Granted [BC]:Taken");
    call.request(B, 0);
    assert_eq!(
        call.message(1).granted_users(),
        Some(List::new(&["sip:anonymous@anonymous.invalid", "B"]))
    );
    assert_eq!(call.release(A), "[ABC]:ReleaseMultiTalker");
}

#[test]
fn the_longest_identities_cost_only_the_list() {
    let mut call = Call::with(talkers(Talkers::Multi(MAX_TALKERS)), 8);
    let user = "x".repeat(255);
    for id in (0..8).map(MemberId) {
        call.join(id, |m| m.user = Some(user.as_str().into()));
        call.request(id, 0);
    }
    let taken = call.message(1);
    assert_eq!(
        (taken.granted_party(), taken.granted_users()),
        (Some(user.as_str()), None)
    );
    assert_eq!(taken.ssrcs().unwrap().len(), 8);
}

#[test]
fn the_queueing_flag_follows_what_was_negotiated() {
    let mut call = Call::with(Policy::default(), 2);
    call.join(A, |m| m.queueing = false);
    call.request(A, 0);
    assert_eq!((call.flags(0), call.flags(1)), (0x8000, 0x8400));
    call.join(B, |m| m.queueing = false);
    call.release(A);
    assert_eq!(call.flags(0), 0x8000);
}
