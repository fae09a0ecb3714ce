//! The SDP of a participating function: the other hop's, with the gateway's own transport in it
//! (TS 24.379 6.3.2.1.1.1).

use super::{
    LocalSession,
    local::{Body, flow_of, video_flow_of},
    session,
};
use crate::{
    media::{Channel, Direction, Side},
    sdp::{Description, Flag, FloorParameters, Line, Media, Number, Section, Stream},
};

/// These describe the transport of one hop. Passed on, they would lead packets around the gateway.
const HOP_ATTRIBUTES: [&str; 21] = [
    "rtcp",
    "rtcp-mux",
    "rtcp-mux-only",
    "candidate",
    "remote-candidates",
    "end-of-candidates",
    "ice-ufrag",
    "ice-pwd",
    "ice-lite",
    "ice-options",
    "ice-mismatch",
    "ice-pacing",
    "altc",
    "source-filter",
    "bundle-only",
    "fingerprint",
    "setup",
    "tls-id",
    "connection",
    "rtpengine",
    "nortpproxy",
];
/// These are about their author, and so have no place in an answer that repeats the offer.
const AUTHOR_ATTRIBUTES: [&str; 6] = ["key-mgmt", "crypto", "ssrc", "ssrc-group", "msid", "tool"];

/// Turns one SDP into the gateway's.
struct Rewrite<'a> {
    session: &'a LocalSession<'a>,
    source: &'a Description<'a>,
    /// The other hop has no SDP, so the source is the far end's own offer.
    is_own_offer: bool,
    /// The source is the offer of a pre-established session, and this is the SDP for one of its calls.
    is_from_session: bool,
}

pub(super) fn body(session: &LocalSession) -> Body {
    // A pre-established session has its own answer, whatever call is connected.
    let other = if session.leg.is_session(session.side) {
        None
    } else {
        session.leg.hop(session.side.opposite())
    };
    let passed = other.and_then(|hop| Some(hop.sdp.as_ref()?.read()));
    let far = session.far();
    let empty = Description::default();
    let rewrite = Rewrite {
        session,
        source: passed.as_ref().or(far.as_ref()).unwrap_or(&empty),
        is_own_offer: passed.is_none(),
        is_from_session: session.leg.pre_established && session.side == Side::Upstream,
    };
    let mut direction = other.map(flow_of).unwrap_or_default();
    if rewrite.is_own_offer || (rewrite.is_from_session && far.is_some()) {
        direction = direction.within(flow_of(session.hop).reversed());
    }
    let mut lines = Section::default();
    lines.extend(rewrite.passing(&rewrite.source.session));
    Body {
        session: lines,
        media: rewrite.media(far.as_ref().unwrap_or(&empty), direction),
    }
}

impl Rewrite<'_> {
    /// The source's streams in the order of the far end's own, which may never change (RFC 3264 8).
    fn media(&self, far: &Description, direction: Direction) -> Vec<Section> {
        let mut left: Vec<_> = self.source.media.iter().enumerate().collect();
        let mut sections = Vec::new();
        for (place, own) in far.media.iter().enumerate() {
            let is_alike = |media: &Media| {
                media.kind.eq_ignore_ascii_case(own.kind) && media.stream == own.stream
            };
            let in_place = left.iter().position(|(position, media)| {
                // A new stream may take the place of one that has been removed.
                *position == place && (is_alike(media) || (!own.is_open() && media.is_open()))
            });
            let found = in_place.or_else(|| left.iter().position(|(_, media)| is_alike(media)));
            sections.push(match found {
                Some(found) => self.stream(left.remove(found), direction),
                None => Section::refusal(own),
            });
        }
        if self.is_from_session && !far.media.is_empty() {
            return sections;
        }
        // Only an offer adds streams, and it adds them at the end.
        left.retain(|(position, _)| *position >= far.media.len());
        sections.extend(left.into_iter().map(|it| self.stream(it, direction)));
        sections
    }

    fn stream(&self, (position, media): (usize, &Media), direction: Direction) -> Section {
        let is_carried = |stream| media.is_open() && self.source.position(stream) == Some(position);
        if is_carried(Stream::Audio) {
            return self.audio(media, direction);
        }
        if is_carried(Stream::Video)
            && let Some(video) = self.video(media)
        {
            return video;
        }
        if is_carried(self.session.control_stream()) {
            let mut control = self.session.control(self.parameters(media));
            let lines = self.passing(&media.lines);
            control.extend(lines.filter(|line| line.attribute("fmtp").is_none()));
            return control;
        }
        Section::refusal(media)
    }

    fn audio(&self, media: &Media, direction: Direction) -> Section {
        let far = self.session.far();
        let formats = match far.as_ref().and_then(|far| far.open(Stream::Audio)) {
            Some(theirs) if self.is_from_session && !self.is_own_offer => {
                session::common_formats(media, theirs)
            }
            _ => media.formats.iter().map(ToString::to_string).collect(),
        };
        let is_of_dropped_format = |line: &Line| {
            let value = line.attribute("rtpmap").or(line.attribute("fmtp"));
            let format = value.and_then(|value| value.split_ascii_whitespace().next());
            format.is_some_and(|it| media.formats.contains(&it) && !formats.contains(&it.into()))
        };
        let port = self.session.local.media.get().port();
        let mut audio = Section::media("audio", port, media.protocol, formats.join(" "));
        let lines = self.passing(&media.lines);
        audio.extend(lines.filter(|line| !is_of_dropped_format(line)));
        self.session
            .finish_audio(&mut audio, direction, media.has_rtcp_mux());
        audio
    }

    /// `None` unless both hops have video ports.
    fn video(&self, media: &Media) -> Option<Section> {
        let session = self.session;
        let port = session.local.video.as_ref()?.get().port();
        let other = session.leg.hop(session.side.opposite());
        if other.is_some_and(|hop| hop.video.is_none() && hop.far_end(Channel::Media).is_some()) {
            return None;
        }
        let mut direction = other.map(video_flow_of).unwrap_or_default();
        if self.is_own_offer {
            direction = direction.within(video_flow_of(session.hop).reversed());
        }
        let mut video = Section::media("video", port, media.protocol, media.formats.join(" "));
        video.extend(self.passing(&media.lines));
        session.finish_video(&mut video, direction, media.has_rtcp_mux());
        Some(video)
    }

    /// The two far ends negotiate these with each other, within what the leg allows.
    fn parameters(&self, control: &Media) -> FloorParameters {
        let explicit = self.session.explicit;
        let mut parameters = control.floor_parameters();
        parameters.cap(Number::Priority, explicit.priority);
        let reception_priority = self.session.leg.reception_priority;
        parameters.cap(Number::ReceptionPriority, reception_priority);
        let refuses_request = self.is_own_offer || explicit.implicit_request == Some(false);
        for (flag, is_refused) in [
            (Flag::Queueing, explicit.queueing == Some(false)),
            (Flag::ImplicitRequest, refuses_request),
            (
                Flag::Granted,
                refuses_request || explicit.granted_in_answer == Some(false),
            ),
        ] {
            if is_refused {
                parameters.set_flag(flag, false);
            }
        }
        if self.is_from_session {
            let far = self.session.far();
            let theirs = far
                .as_ref()
                .and_then(|it| it.open(self.session.control_stream()));
            session::adapt_parameters(
                &mut parameters,
                explicit,
                theirs.map(Media::floor_parameters),
            );
        }
        parameters
    }

    /// The lines that go into the gateway's SDP as they are.
    fn passing<'a>(&self, lines: &'a [Line<'a>]) -> impl Iterator<Item = &'a Line<'a>> {
        lines.iter().filter(|line| match line.as_attribute() {
            None if line.kind == 'k' => !self.is_own_offer && !self.is_from_session,
            None => !"voc".contains(line.kind) && !line.value.is_empty(),
            Some((name, value)) => {
                // A bridge sends each stream on under an SSRC of its own.
                let is_bridged = self.session.leg.media_key.is_some();
                let is_left_out = line.is_any_attribute(&HOP_ATTRIBUTES)
                    || Direction::from_attribute(name).is_some()
                    || (name == "group" && value.starts_with("BUNDLE"))
                    || (self.is_own_offer && line.is_any_attribute(&AUTHOR_ATTRIBUTES))
                    || (self.is_from_session && line.is_any_attribute(&["key-mgmt", "crypto"]))
                    || (is_bridged && line.is_any_attribute(&["ssrc", "ssrc-group"]));
                !is_left_out
            }
        })
    }
}
