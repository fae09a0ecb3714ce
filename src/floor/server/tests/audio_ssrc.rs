//! The SSRC that Floor Granted and Floor Taken name.

use super::harness::*;

/// What a new grant names. The listeners must be told the same.
fn granted(call: &mut Call, id: MemberId) -> Ssrc {
    call.request(id, 0);
    let named = call.message(0).audio_ssrc();
    assert_eq!(call.message(1).audio_ssrc(), named);
    named.unwrap()
}

#[test]
fn it_is_the_signalled_one_or_else_the_allotted_one() {
    for (signalled, named) in [
        (None, allotted(A)),
        (Some(7), Ssrc(7)),
        (Some(0), allotted(A)),
    ] {
        let mut call = Call::idle();
        call.join(A, |m| m.audio_ssrc = signalled.map(Ssrc));
        assert_eq!(granted(&mut call, A), named);
        assert_eq!(call.rtp_with(A, named), "forwarded");
    }
}

#[test]
fn a_talker_that_keeps_its_own_is_announced_again_and_then_granted_that_one() {
    let mut call = Call::taken();
    assert_eq!(call.rtp_with(A, Ssrc(7)), "forwarded [BC]:Taken(A)");
    assert_eq!(call.message(0).audio_ssrc(), Some(Ssrc(7)));
    assert_eq!(call.rtp_with(A, Ssrc(7)), "forwarded");
    call.release(A);
    assert_eq!(granted(&mut call, A), Ssrc(7));
    assert_eq!(call.rtp_with(A, Ssrc(7)), "forwarded");
    call.release(A);
    call.join(A, |m| m.audio_ssrc = Some(Ssrc(8)));
    assert_eq!(granted(&mut call, A), Ssrc(8));
}

#[test]
fn a_talker_cannot_draw_a_floor_taken_with_every_packet() {
    let mut call = Call::taken();
    let announced: Vec<_> = [1, 2, 1, 2, 3, 4, 5, 6]
        .into_iter()
        .filter(|&ssrc| call.rtp_with(A, Ssrc(ssrc)) != "forwarded")
        .collect();
    assert_eq!(announced, [1, 2, 3, 4]);
}

#[test]
fn zero_and_another_members_are_followed_but_never_granted() {
    for own in [Ssrc(0), allotted(B)] {
        let mut call = Call::taken();
        call.rtp_with(A, own);
        assert_eq!(call.message(0).audio_ssrc(), Some(own));
        call.release(A);
        assert_eq!(granted(&mut call, A), allotted(A));
    }
}

#[test]
fn talkers_at_the_same_time_are_granted_different_ones() {
    let mut call = Call::with(talkers(Talkers::Multi(3)), 4);
    for id in [A, B] {
        call.join(id, |m| m.audio_ssrc = Some(Ssrc(7)));
    }
    assert_eq!(
        [A, B].map(|id| granted(&mut call, id)),
        [Ssrc(7), allotted(B)]
    );
    call.rtp_with(A, allotted(C));
    let spare = granted(&mut call, C);
    assert!(![Ssrc(0), Ssrc(7)].contains(&spare) && ![A, B, C, D].map(allotted).contains(&spare));
    assert_eq!(
        call.message(1).ssrcs(),
        Some(List::new(&[allotted(C), allotted(B), spare]))
    );
}
