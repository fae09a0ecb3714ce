//! Fills in the fields of a leg from the SDPs of its far ends.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::{Explicit, sdes, session};
use crate::{
    control::{
        Error,
        calls::edit::LegEdit,
        spec::{CallSpec, FarAddress, HopSpec, IceSpec, LegSpec, RoleSpec},
    },
    keys::Service,
    media::{Direction, Side},
    sdp::{Description, Flag, FloorParameters, IceSupport, Number, SdpError, Stream},
};

/// Asks for a port before the far end has given its own.
const NO_FAR_END: FarAddress = FarAddress(SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0));

/// Reads the SDPs of the legs that are being put in a call that uses SDP. `is_first` says that the
/// call has had no leg until now.
pub(crate) fn read_legs(
    call: &CallSpec,
    legs: &mut [LegEdit],
    is_first: bool,
) -> Result<(), Error> {
    for leg in legs.iter_mut() {
        leg.explicit = Some(Explicit::of(&leg.spec));
        let earlier = if leg.is_reassigned() {
            None
        } else {
            leg.earlier.as_ref().map(|record| &record.spec)
        };
        read_leg(call, &mut leg.spec, earlier).map_err(|error| error.under(["legs", &leg.name]))?;
    }
    if is_first && call.role == RoleSpec::Controlling {
        grant_in_answer(call, legs);
    }
    Ok(())
}

fn read_leg(call: &CallSpec, leg: &mut LegSpec, earlier: Option<&LegSpec>) -> Result<(), Error> {
    if call.role == RoleSpec::Controlling {
        sdes::read(call, leg, earlier)?;
        read_member(call, leg, earlier);
    }
    let has_control = !leg.is_interworking();
    // An offer may yet be refused, and a proxy does not say so.
    let is_agreed = leg.dialog.as_ref().is_none_or(|it| !it.awaits_answer);
    if leg.may_have_video(call.service) {
        read_video(leg, is_agreed);
    }
    let mut any_control_line = false;
    for (side, hop) in [Side::Peer, Side::Upstream].into_iter().zip(leg.hops_mut()) {
        if let Some(sdp) = hop.sdp.clone() {
            let far = sdp.read();
            read_ice(hop, &far)
                .map_err(|cause| Error::invalid("sdp", cause).under([side.label()]))?;
            read_audio(hop, &far, is_agreed);
            any_control_line |= has_control && read_control(hop, &far, call.service);
        }
    }
    if leg.pre_established {
        return session::check_codecs(leg);
    }
    // One side may offer a control line that the other has not had. Its port must be there already.
    if any_control_line {
        for hop in leg.hops_mut().filter(|hop| hop.sdp.is_some()) {
            hop.floor.get_or_insert(NO_FAR_END);
        }
    }
    Ok(())
}

fn read_ice(hop: &mut HopSpec, far: &Description) -> Result<(), SdpError> {
    let is_decided = |ice: &IceSpec| ice.disabled || ice.ufrag.is_some();
    if hop.ice.as_deref().is_some_and(is_decided) {
        return Ok(());
    }
    hop.ice = match IceSupport::of(far)? {
        IceSupport::Full(ufrags) => Some(Box::new(IceSpec {
            ufrag: ufrags.into_iter().next(),
            disabled: false,
        })),
        IceSupport::None | IceSupport::Mismatch => None,
    };
    Ok(())
}

fn read_audio(hop: &mut HopSpec, far: &Description, is_agreed: bool) {
    let Some(audio) = far.open(Stream::Audio) else {
        return;
    };
    hop.media.get_or_insert(FarAddress(audio.address));
    hop.rtcp = hop.rtcp.or(audio.rtcp().map(FarAddress));
    if is_agreed && hop.direction == Direction::default() {
        hop.direction = audio.direction;
    }
}

/// Goes before [`read_audio`], so that a `direction` which the request gave covers both streams.
fn read_video(leg: &mut LegSpec, is_agreed: bool) {
    for hop in leg.hops_mut() {
        let Some(sdp) = hop.sdp.clone() else {
            continue;
        };
        let far = sdp.read();
        let Some(video) = far.open(Stream::Video) else {
            continue;
        };
        let boxed = |address| Box::new(FarAddress(address));
        hop.video.get_or_insert_with(|| boxed(video.address));
        hop.video_rtcp = hop.video_rtcp.take().or(video.rtcp().map(boxed));
        if is_agreed && hop.direction == Direction::default() {
            hop.video_direction.get_or_insert(video.direction);
        }
    }
    // As with a control line, one side may offer video that the other has not had.
    if leg.hops().any(|(_, hop)| hop.video.is_some()) {
        for hop in leg.hops_mut().filter(|hop| hop.sdp.is_some()) {
            hop.video.get_or_insert_with(|| Box::new(NO_FAR_END));
        }
    }
}

/// Returns whether the SDP has a control line.
fn read_control(hop: &mut HopSpec, far: &Description, service: Service) -> bool {
    let Some(control) = far.open(Stream::Control(service)) else {
        return false;
    };
    hop.floor.get_or_insert(FarAddress(control.address));
    let wanted = control.floor_parameters().get(Number::ControlSsrc(service));
    hop.send_ssrc = hop.send_ssrc.or(wanted);
    true
}

/// What a member's SDP says to the floor control server (TS 24.380 14.3).
fn read_member(call: &CallSpec, leg: &mut LegSpec, earlier: Option<&LegSpec>) {
    let Some(sdp) = leg.peer.sdp.clone() else {
        return;
    };
    let audio_ssrc = sdp.read().open(Stream::Audio).and_then(|it| it.ssrc());
    leg.audio_ssrc = leg.audio_ssrc.or(audio_ssrc);
    if leg.may_have_video(call.service) && leg.video_ssrc.is_none() {
        let video_ssrc = sdp.read().open(Stream::Video).and_then(|it| it.ssrc());
        leg.video_ssrc = video_ssrc.filter(|&ssrc| Some(ssrc) != leg.audio_ssrc);
    }
    let offered = offered_parameters(call, leg);
    if let Some(priority) = offered.priority() {
        leg.priority = Some(leg.priority.map_or(priority, |cap| cap.min(priority)));
    } else if leg.dialog.is_some() {
        // A proxy gives the same cap to all, and so does not mean it as this user's priority.
        leg.priority = None;
    }
    leg.queueing.get_or_insert(offered.has(Flag::Queueing));
    let (requests, is_granted) = match earlier {
        None => (offered.has(Flag::ImplicitRequest), false),
        // The same offer gets the same answer.
        Some(earlier) if earlier.peer.sdp == leg.peer.sdp => (
            earlier.implicit_request == Some(true),
            earlier.granted_in_answer == Some(true),
        ),
        // Only joining is a request (6.2.1).
        Some(_) => (false, false),
    };
    let may_talk = may_talk(call, leg);
    leg.implicit_request.get_or_insert(requests && may_talk);
    leg.granted_in_answer.get_or_insert(is_granted);
}

/// The answer is written before the floor control server has seen the request. So it carries the grant
/// (14.3.4) only where that is certain: the floor is new, has a listener, and has no other taker.
fn grant_in_answer(call: &CallSpec, legs: &mut [LegEdit]) {
    let has_listener = legs.len() > 1;
    let mut takers = legs
        .iter_mut()
        .filter(|leg| leg.spec.implicit_request == Some(true));
    let (Some(leg), None) = (takers.next(), takers.next()) else {
        return;
    };
    let is_decided = leg
        .explicit
        .as_ref()
        .is_some_and(|it| it.granted_in_answer.is_some());
    if has_listener && !is_decided && may_talk(call, &leg.spec) {
        leg.spec.granted_in_answer = Some(offered_parameters(call, &leg.spec).has(Flag::Granted));
    }
}

/// Empty if the leg takes no part in floor control.
fn offered_parameters(call: &CallSpec, leg: &LegSpec) -> FloorParameters {
    let offered = leg.peer.sdp.as_ref().and_then(|sdp| {
        let far = sdp.read();
        Some(far.open(Stream::Control(call.service))?.floor_parameters())
    });
    match offered {
        Some(offered) if !offered.has(Flag::NoFloorControl) && !leg.is_interworking() => offered,
        _ => FloorParameters::default(),
    }
}

fn may_talk(call: &CallSpec, leg: &LegSpec) -> bool {
    let is_broadcast = call.floor.as_ref().is_some_and(|floor| floor.broadcast);
    !leg.receive_only && (leg.initiator || !is_broadcast)
}
