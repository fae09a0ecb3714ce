//! The `mc_` parameters of a control line (TS 24.380 12.1.2, TS 24.581 12.1.2).

use std::fmt;

use crate::keys::Service;

/// More are passed over. The standards define ten.
const MAX_PARAMETERS: usize = 64;

/// A parameter that takes no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flag {
    Queueing,
    /// In an offer, "the answer may carry a grant". In an answer, that grant.
    Granted,
    ImplicitRequest,
    NoFloorControl,
}

/// A parameter whose value is a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Number {
    Priority,
    /// The SSRC that the SDP's author wants to receive in control messages.
    ControlSsrc(Service),
    /// The SSRC that the answerer allots to the offerer's voice.
    AudioSsrc(Service),
    /// The same for its video.
    VideoSsrc,
    ReceptionPriority,
}

impl Flag {
    const ALL: [Self; 4] = [
        Self::Queueing,
        Self::Granted,
        Self::ImplicitRequest,
        Self::NoFloorControl,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::Queueing => "mc_queueing",
            Self::Granted => "mc_granted",
            Self::ImplicitRequest => "mc_implicit_request",
            Self::NoFloorControl => "mc_no_floor_ctrl",
        }
    }
}

impl Number {
    const ALL: [Self; 7] = [
        Self::Priority,
        Self::ControlSsrc(Service::Mcptt),
        Self::ControlSsrc(Service::Mcvideo),
        Self::AudioSsrc(Service::Mcptt),
        Self::AudioSsrc(Service::Mcvideo),
        Self::VideoSsrc,
        Self::ReceptionPriority,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::Priority => "mc_priority",
            Self::ControlSsrc(Service::Mcptt) => "mc_floor_ssrc",
            Self::ControlSsrc(Service::Mcvideo) => "mc_transmission_ssrc",
            Self::AudioSsrc(Service::Mcptt) => "mc_ssrc",
            Self::AudioSsrc(Service::Mcvideo) => "mc_audio_ssrc",
            Self::VideoSsrc => "mc_video_ssrc",
            Self::ReceptionPriority => "mc_reception_priority",
        }
    }

    fn takes(self, value: &str) -> bool {
        match self {
            Self::Priority | Self::ReceptionPriority => value.parse::<u8>().is_ok(),
            Self::ControlSsrc(_) | Self::AudioSsrc(_) | Self::VideoSsrc => {
                value.parse::<u32>().is_ok()
            }
        }
    }
}

/// The parameters of `a=fmtp:MCPTT` in their order, unknown ones included.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct FloorParameters(Vec<(String, Option<String>)>);

impl FloorParameters {
    /// Reads the values of a control line's `a=fmtp` attributes. Names may be in any case, the first
    /// of two counts, and a known parameter with a bad value counts as absent.
    pub(super) fn parse<'a>(attributes: impl Iterator<Item = &'a str>) -> Self {
        let mut parameters = Self::default();
        // The grammar separates them with a colon, and the examples with a semicolon.
        let items = attributes.flat_map(|value| value.split([';', ':']));
        for item in items.take(MAX_PARAMETERS) {
            let (name, value) = match item.split_once('=') {
                Some((name, value)) => (name, Some(value.trim())),
                None => (item, None),
            };
            // The format's name stands before the first parameter, and some peers write it twice.
            let name = name.split_ascii_whitespace().last().unwrap_or_default();
            let lower_case = name.to_ascii_lowercase();
            let is_flag = Flag::ALL.iter().any(|flag| flag.name() == lower_case);
            let number = Number::ALL.iter().find(|it| it.name() == lower_case);
            let (name, is_valid) = match number {
                Some(number) => (lower_case, value.is_some_and(|value| number.takes(value))),
                None if is_flag => (lower_case, value.is_none()),
                None => (name.to_owned(), !is_format(&lower_case)),
            };
            if is_valid && parameters.value_of(&name).is_none() {
                parameters.0.push((name, value.map(str::to_owned)));
            }
        }
        parameters
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn has(&self, flag: Flag) -> bool {
        self.value_of(flag.name()).is_some()
    }

    pub(crate) fn get(&self, number: Number) -> Option<u32> {
        self.value_of(number.name())??.parse().ok()
    }

    pub(crate) fn priority(&self) -> Option<u8> {
        self.get(Number::Priority)?.try_into().ok()
    }

    /// Lowers a number to `cap`, if there are both.
    pub(crate) fn cap(&mut self, number: Number, cap: Option<u8>) {
        if let Some((value, cap)) = self.get(number).zip(cap) {
            self.set(number, Some(value.min(cap.into())));
        }
    }

    pub(crate) fn set_flag(&mut self, flag: Flag, is_set: bool) {
        if is_set {
            self.put(flag.name(), None);
        } else {
            self.remove(flag.name());
        }
    }

    /// A parameter that is there keeps its place.
    pub(crate) fn set(&mut self, number: Number, value: Option<u32>) {
        match value {
            Some(value) => self.put(number.name(), Some(value.to_string())),
            None => self.remove(number.name()),
        }
    }

    fn value_of(&self, name: &str) -> Option<Option<&str>> {
        let (_, value) = self.0.iter().find(|(found, _)| found == name)?;
        Some(value.as_deref())
    }

    fn put(&mut self, name: &str, value: Option<String>) {
        match self.0.iter_mut().find(|(found, _)| found == name) {
            Some((_, present)) => *present = value,
            None => self.0.push((name.to_owned(), value)),
        }
    }

    fn remove(&mut self, name: &str) {
        self.0.retain(|(found, _)| found != name);
    }
}

/// Whether a word in lower case is the format of `a=fmtp`, or nothing, rather than a parameter.
fn is_format(word: &str) -> bool {
    matches!(word, "mcptt" | "mcvideo") || word.bytes().all(|octet| octet.is_ascii_digit())
}

impl fmt::Display for FloorParameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, (name, value)) in self.0.iter().enumerate() {
            let separator = if position == 0 { "" } else { ";" };
            write!(f, "{separator}{name}")?;
            if let Some(value) = value {
                write!(f, "={value}")?;
            }
        }
        Ok(())
    }
}
