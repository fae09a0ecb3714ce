//! Recognises the input and turns it into frames.

mod capture;
mod hex_text;

use std::fs::File;
use std::io::{Cursor, Read};
use std::ops::ControlFlow;

use pcap_file::DataLink;

use super::frame::{Frame, Udp};
use super::{Args, Error};
use crate::{mbms::mb2u::InnerPacket, text};
use capture::Format;

/// Room for a dump of the largest packet, in UTF-16.
const MAX_TEXT_LEN: u64 = 1 << 20;

pub(super) enum Input<'a> {
    Capture(Format, Box<dyn Read + 'a>),
    Packet {
        link: DataLink,
        data: Vec<u8>,
        made_up_headers: bool,
    },
}

impl<'a> Input<'a> {
    pub(super) fn open(args: &Args, stdin: &'a mut dyn Read) -> Result<Self, Error> {
        if let Some(text) = &args.hex {
            return Self::from_hex(text).map_err(Error::Hex);
        }
        let mut source: Box<dyn Read> = match args.input_file() {
            Some(path) => Box::new(File::open(path).map_err(|cause| Error::Open {
                path: path.into(),
                cause,
            })?),
            None => Box::new(stdin),
        };
        let mut start = Vec::new();
        let mut read_more = |len, start: &mut Vec<u8>| {
            let read = source.by_ref().take(len).read_to_end(start);
            read.map_err(Error::Read)
        };
        read_more(4, &mut start)?;
        let format = match start[..] {
            [] => return Err(Error::Empty),
            [0x1f, 0x8b, ..] => return Err(Error::Compressed("zcat")),
            [0x28, 0xb5, 0x2f, 0xfd] => return Err(Error::Compressed("zstdcat")),
            [0x0a, 0x0d, 0x0d, 0x0a] => Format::PcapNg,
            [0xa1, 0xb2, 0xc3, 0xd4]
            | [0xa1, 0xb2, 0x3c, 0x4d]
            | [0xd4, 0xc3, 0xb2, 0xa1]
            | [0x4d, 0x3c, 0xb2, 0xa1] => Format::Pcap,
            _ => {
                read_more(MAX_TEXT_LEN, &mut start)?;
                if start.len() as u64 > MAX_TEXT_LEN {
                    return Err(Error::UnknownFormat);
                }
                let text = text::decode(&start).map_err(|_| Error::UnknownFormat)?;
                return Self::from_hex(&text).map_err(Error::NotCaptureOrHex);
            }
        };
        let whole = Cursor::new(start).chain(source);
        Ok(Self::Capture(format, Box::new(whole)))
    }

    /// Hex does not say at which layer it starts. What is no frame is taken for a UDP payload.
    fn from_hex(text: &str) -> Result<Self, String> {
        use DataLink::{ETHERNET, LINUX_SLL, LINUX_SLL2, NULL, RAW};
        let data = hex_text::parse(text)?;
        let link = [RAW, ETHERNET, LINUX_SLL, LINUX_SLL2, NULL]
            .into_iter()
            .find(|&link| Udp::in_frame(link, &data).is_ok());
        let (link, data, made_up_headers) = match link {
            Some(link) => (link, data, false),
            None => (RAW, with_made_up_headers(&data)?, true),
        };
        Ok(Self::Packet {
            link,
            data,
            made_up_headers,
        })
    }

    pub(super) fn for_each_frame(
        self,
        mut visit: impl FnMut(&Frame) -> Result<ControlFlow<()>, Error>,
    ) -> Result<(), Error> {
        match self {
            Self::Capture(format, source) => capture::read(format, source, &mut visit),
            Self::Packet {
                link,
                data,
                made_up_headers,
            } => {
                let frame = Frame {
                    number: 1,
                    time: None,
                    link,
                    data: &data,
                    original_len: data.len() as u32,
                    made_up_headers,
                };
                visit(&frame).map(drop)
            }
        }
    }
}

/// The addresses are those for documentation (RFC 5737), and the port is RTP's default.
fn with_made_up_headers(payload: &[u8]) -> Result<Vec<u8>, String> {
    let packet = InnerPacket {
        source: ([192, 0, 2, 1], 5004).into(),
        destination: ([192, 0, 2, 2], 5004).into(),
        traffic_class: 0,
        ttl: 64,
    };
    let headers = packet.headers(payload);
    let headers = headers.ok_or("the packet is longer than a UDP datagram")?;
    Ok([&headers, payload].concat())
}
