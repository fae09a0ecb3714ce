//! The SDP of a controlling function: the answer to a member, or the offer that invites one.

use super::{
    LocalSession,
    local::{Body, flow_of, video_flow_of},
    sdes,
};
use crate::{
    keys::Service,
    media::Direction,
    sdp::{Flag, FloorParameters, Media, Number, Section, Stream},
};

/// The grammar of `mc_priority` has two digits (TS 24.380 12.1.2.3).
const MAX_OFFERED_PRIORITY: u8 = 99;
/// Release 13 clients have been seen to read only the first.
const MAX_RELEASE13_PRIORITY: u8 = 9;
/// The requests for a key frame, which reach a stream's sender (RFC 4585 4.2, RFC 5104 7.1).
const KEY_FRAME_FEEDBACK: [&str; 2] = ["nack pli", "ccm fir"];

pub(super) fn body(session: &LocalSession) -> Body {
    let takes_part = session.has_floor_control && !session.leg.is_interworking();
    let mut lines = Section::default();
    let Some(far) = session.far() else {
        lines.extend(&session.codec.key_management);
        let mut media = vec![audio(session, None)];
        media.extend(video(session, None));
        if takes_part {
            media.push(session.control(offer_parameters(session)));
        }
        return Body {
            session: lines,
            media,
        };
    };
    // An answer has the offer's streams in the offer's order (RFC 3264 6).
    let mut media: Vec<_> = far.media.iter().map(Section::refusal).collect();
    let mut accept = |stream, section| {
        if let Some(place) = far.position(stream).and_then(|it| media.get_mut(it)) {
            *place = section;
        }
    };
    if let Some(offered) = far.open(Stream::Audio) {
        accept(Stream::Audio, audio(session, Some(offered)));
    }
    if let Some(offered) = far.open(Stream::Video)
        && let Some(section) = video(session, Some(offered))
    {
        accept(Stream::Video, section);
    }
    if let Some(control) = far.open(session.control_stream()) {
        let offered = control.floor_parameters();
        if takes_part || (offered.has(Flag::NoFloorControl) && !session.leg.is_interworking()) {
            let section = session.control(answer_parameters(session, &offered));
            accept(session.control_stream(), section);
        }
    }
    Body {
        session: lines,
        media,
    }
}

fn audio(session: &LocalSession, offered: Option<&Media>) -> Section {
    let leg = session.leg;
    let has_keys = session.codec.is_secure || !session.call.media.keys.is_empty();
    let protocol = match offered {
        Some(offered) => offered.protocol,
        None if leg.sdes.is_some() || (has_keys && !leg.clear) => "RTP/SAVP",
        None => "RTP/AVP",
    };
    let mut codec = session.codec.codec.clone();
    if let Some(types) = session.codec.payload_types(leg) {
        codec.payload_type = types.own;
    }
    let port = session.local.media.get().port();
    let mut audio = Section::media("audio", port, protocol, codec.payload_type);
    audio.push(match session.call.service {
        Service::Mcptt => "i=speech",
        Service::Mcvideo => "i=audio component of MCVideo",
    });
    audio.extend(codec.lines());
    audio.extend(&session.codec.lines);
    let own = offered.into_iter().flat_map(|offered| &offered.lines);
    audio.extend(own.filter(|line| line.attribute("mid").is_some()));
    let crypto = leg
        .sdes
        .as_ref()
        .and_then(|it| sdes::crypto_line(it, offered));
    audio.extend(crypto.as_deref());
    let mut direction = flow_of(session.hop).reversed();
    // A handset that may only listen still sends keep-alives from its media port.
    if leg.receive_only && leg.is_interworking() {
        direction = direction.within(Direction::SendOnly);
    }
    session.finish_audio(&mut audio, direction, false);
    audio
}

/// `None` if the hop has no video ports.
fn video(session: &LocalSession, offered: Option<&Media>) -> Option<Section> {
    let port = session.local.video.as_ref()?.get().port();
    let video_codec = session.codec.video_or_default();
    let has_keys = video_codec.is_secure || !session.call.media.keys.is_empty();
    let protocol = match offered {
        Some(offered) => offered.protocol,
        None if has_keys || session.codec.is_secure => "RTP/SAVP",
        None => "RTP/AVP",
    };
    let payload_type = video_codec.codec.payload_type;
    let mut video = Section::media("video", port, protocol, payload_type);
    video.push("i=video component of MCVideo");
    video.extend(video_codec.codec.lines());
    video.extend(&video_codec.lines);
    let own = || offered.into_iter().flat_map(|offered| &offered.lines);
    video.extend(own().filter(|line| line.attribute("mid").is_some()));
    for feedback in KEY_FRAME_FEEDBACK {
        let mut values = own().filter_map(|line| line.attribute("rtcp-fb")?.split_once(' '));
        if offered.is_none() || values.any(|(_, value)| value.trim() == feedback) {
            video.push(format_args!("a=rtcp-fb:{payload_type} {feedback}"));
        }
    }
    session.finish_video(&mut video, video_flow_of(session.hop).reversed(), false);
    Some(video)
}

/// TS 24.380 14.2.
fn offer_parameters(session: &LocalSession) -> FloorParameters {
    let mut parameters = FloorParameters::default();
    if has_priorities(session) {
        parameters.set_flag(Flag::Queueing, session.explicit.queueing != Some(false));
        let highest = if session.is_release13() {
            MAX_RELEASE13_PRIORITY
        } else {
            MAX_OFFERED_PRIORITY
        };
        let priority = session.leg.priority.map(|it| it.min(highest).into());
        parameters.set(Number::Priority, priority);
    }
    let reception_priority = session.leg.reception_priority.map(u32::from);
    parameters.set(Number::ReceptionPriority, reception_priority);
    parameters
}

/// TS 24.380 14.3. An answer has only parameters of the offer, `mc_ssrc` aside.
fn answer_parameters(session: &LocalSession, offered: &FloorParameters) -> FloorParameters {
    let leg = session.leg;
    let mut answer = FloorParameters::default();
    if offered.has(Flag::NoFloorControl) {
        answer.set_flag(Flag::NoFloorControl, true);
        return answer;
    }
    let agrees = |flag, own| offered.has(flag) && own == Some(true);
    if has_priorities(session) {
        answer.set_flag(Flag::Queueing, agrees(Flag::Queueing, leg.queueing));
        let priority = offered.priority().and(leg.priority);
        answer.set(Number::Priority, priority.map(u32::from));
    }
    if agrees(Flag::ImplicitRequest, leg.implicit_request) {
        // A temporary group's floor is granted only once its groups have answered (14.3.4).
        let floor = session.call.floor.as_ref();
        let is_temporary = leg.partner.is_some() || floor.is_some_and(|it| it.temporary_group);
        let is_granted = !is_temporary && agrees(Flag::Granted, leg.granted_in_answer);
        answer.set_flag(Flag::Granted, is_granted);
        answer.set_flag(Flag::ImplicitRequest, true);
        let audio_ssrc = Number::AudioSsrc(session.call.service);
        answer.set(audio_ssrc, session.local.audio_ssrc);
        answer.set(Number::VideoSsrc, session.local.video_ssrc);
    }
    if session.call.service == Service::Mcvideo {
        let number = Number::ReceptionPriority;
        answer.set(number, offered.get(number));
        answer.cap(number, leg.reception_priority);
    }
    answer
}

/// Priorities and queueing mean nothing to a listener, or in an audio cut-in group (14.1).
fn has_priorities(session: &LocalSession) -> bool {
    let floor = session.call.floor.as_ref();
    !session.leg.receive_only && !floor.is_some_and(|floor| floor.audio_cut_in)
}
