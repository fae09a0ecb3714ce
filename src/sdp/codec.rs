//! An RTP payload format, and whether two of them carry the same packets.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The audio formats that need no `a=rtpmap` (RFC 3551 table 4).
const STATIC_FORMATS: [(u8, &str); 6] = [
    (0, "PCMU/8000"),
    (3, "GSM/8000"),
    (4, "G723/8000"),
    (8, "PCMA/8000"),
    (9, "G722/8000"),
    (18, "G729/8000"),
];
/// These go beside a codec, and are none by themselves.
const AUXILIARY_FORMATS: [&str; 5] = ["telephone-event", "CN", "red", "rtx", "ulpfec"];
/// The parameters that change a payload's layout, and that are 0 unless given: AMR's (RFC 4867
/// 8.3.1), EVS's (TS 26.445 A.3.1) and H.264's (RFC 6184 8.1).
const LAYOUT_PARAMETERS: [&str; 6] = [
    "octet-align",
    "crc",
    "robust-sorting",
    "interleaving",
    "hf-only",
    "packetization-mode",
];

/// A payload type with its `a=rtpmap` and `a=fmtp`. It is stored, so no field may be renamed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Codec {
    pub payload_type: u8,
    /// Like `AMR-WB/16000/1`.
    encoding: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    parameters: Option<String>,
}

impl Codec {
    /// `None` for a dynamic payload type that has no `a=rtpmap`.
    pub(super) fn new(payload_type: u8, rtpmap: Option<&str>, fmtp: Option<&str>) -> Option<Self> {
        let known = STATIC_FORMATS.iter().find(|(it, _)| *it == payload_type);
        Some(Self {
            payload_type,
            encoding: rtpmap.or(known.map(|(_, name)| *name))?.to_owned(),
            parameters: fmtp.map(str::to_owned),
        })
    }

    /// The codec that every MCPTT client has (TS 26.179).
    pub(crate) fn amr_wb() -> Self {
        Self {
            payload_type: 96,
            encoding: "AMR-WB/16000/1".into(),
            parameters: Some("mode-change-capability=2;max-red=0".into()),
        }
    }

    /// H.264 in its Constrained Baseline profile at level 3.1, with fragmented units (RFC 6184 8.1).
    pub(crate) fn h264() -> Self {
        Self {
            payload_type: 98,
            encoding: "H264/90000".into(),
            parameters: Some("profile-level-id=42e01f;packetization-mode=1".into()),
        }
    }

    pub(crate) fn is_auxiliary(&self) -> bool {
        let name = self.encoding.split('/').next().unwrap_or_default();
        let mut names = AUXILIARY_FORMATS.iter();
        names.any(|auxiliary| auxiliary.eq_ignore_ascii_case(name))
    }

    /// Whether a decoder of one reads the payloads of the other.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        self.name().eq_ignore_ascii_case(other.name()) && self.layout().eq(other.layout())
    }

    /// Its `a=rtpmap` and `a=fmtp` lines.
    pub(crate) fn lines(&self) -> impl Iterator<Item = String> {
        let number = self.payload_type;
        let parameters = self.parameters.iter();
        std::iter::once(format!("a=rtpmap:{number} {}", self.encoding))
            .chain(parameters.map(move |text| format!("a=fmtp:{number} {text}")))
    }

    /// One channel is the default.
    fn name(&self) -> &str {
        self.encoding.strip_suffix("/1").unwrap_or(&self.encoding)
    }

    fn layout(&self) -> impl Iterator<Item = (&'static str, &str)> {
        LAYOUT_PARAMETERS.into_iter().filter_map(|name| {
            let given = self.parameters.as_deref()?.split(';');
            let (_, value) = given
                .filter_map(|parameter| parameter.split_once('='))
                .find(|(found, _)| found.trim().eq_ignore_ascii_case(name))?;
            (value.trim() != "0").then(|| (name, value.trim()))
        })
    }
}

/// What tells it from other codecs, like `AMR-WB/16000 with octet-align=1`.
impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())?;
        self.layout()
            .try_for_each(|(name, value)| write!(f, " with {name}={value}"))
    }
}
