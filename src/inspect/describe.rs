//! Makes the record of one frame.

use super::decrypt::{Decryptor, Packet, StreamId};
use super::frame::{Frame, NoUdp, Udp};
use super::message;
use super::report::{Path, Record, RtcpHeader, RtpHeader, Status};
use crate::floor::frame::{App, Compound};
use crate::mbms::mb2u::InnerPacket;
use crate::srtp::{rtcp, rtp};
use crate::stun;

/// `None` if `ports` has entries and the frame matches none.
pub(super) fn frame(frame: &Frame, ports: &[u16], decryptor: &mut Decryptor) -> Option<Record> {
    let mut record = Record::new(frame.number, frame.time);
    let udp = match Udp::in_frame(frame.link, frame.data) {
        Ok(udp) => udp,
        Err(_) if !ports.is_empty() => return None,
        Err(why) => {
            match why {
                NoUdp::BadHeader => incomplete(frame, &why.to_string(), &mut record),
                NoUdp::Fragment => record.conclude(Status::Fragment, why),
                NoUdp::UnknownLink(_) => record.conclude(Status::UnknownLink, why),
                NoUdp::NotIp | NoUdp::OtherProtocol(_) => record.conclude(Status::Other, why),
            }
            return Some(record);
        }
    };
    let outer = Path {
        source: udp.source,
        destination: udp.destination,
    };
    let tunnelled = InnerPacket::parse(udp.payload);
    let (path, payload) = tunnelled.map_or((outer, udp.payload), |(inner, payload)| {
        let InnerPacket {
            source,
            destination,
            ..
        } = inner;
        (
            Path {
                source,
                destination,
            },
            payload,
        )
    });
    let ends = [
        outer.source,
        outer.destination,
        path.source,
        path.destination,
    ];
    if !ports.is_empty() && !ends.iter().any(|end| ports.contains(&end.port())) {
        return None;
    }
    let outer_shown = Some(outer).filter(|_| !frame.made_up_headers);
    (record.path, record.mb2u) = match tunnelled {
        Some(_) => (Some(path), outer_shown),
        None => (outer_shown, None),
    };
    let missing = udp.declared_len - udp.payload.len();
    record.length = Some(payload.len() + missing);
    let stream = read_header(payload, path, &mut record);
    match stream {
        _ if missing > 0 => incomplete(frame, "the UDP length exceeds the packet", &mut record),
        Some((id, packet)) => read_content(id, packet, decryptor, &mut record),
        None if stun::is_stun(payload) => read_stun(payload, &mut record),
        None if matches!(payload, [0x80..=0xbf, ..]) => {
            record.conclude(Status::Malformed, "too short for its RTP or RTCP header");
        }
        None => record.conclude(Status::Other, "not RTP or RTCP"),
    }
    Some(record)
}

fn incomplete(frame: &Frame, otherwise: &str, record: &mut Record) {
    let (kept, whole) = (frame.data.len(), frame.original_len as usize);
    if kept < whole {
        let note = format!("only {kept} of {whole} octets were captured; raise the snap length");
        record.conclude(Status::Snapped, note);
    } else {
        record.conclude(Status::Malformed, otherwise);
    }
}

fn read_header<'a>(
    octets: &'a [u8],
    path: Path,
    record: &mut Record,
) -> Option<(StreamId, Packet<'a>)> {
    let &[_, second, _, _, a, b, c, d] = octets.first_chunk()?;
    let (ssrc, rtp) = if rtcp::is_rtcp(octets) {
        let ssrc = rtcp::sender(octets)?;
        record.rtcp = Some(RtcpHeader {
            packet_type: second,
            ssrc: ssrc.0,
        });
        (ssrc, None)
    } else {
        let header = rtp::Header::parse(octets).ok()?;
        record.rtp = Some(RtpHeader {
            payload_type: second & 0x7f,
            marker: second & 0x80 != 0,
            sequence: header.sequence,
            timestamp: u32::from_be_bytes([a, b, c, d]),
            ssrc: header.ssrc.0,
        });
        (header.ssrc, Some(header))
    };
    let id = StreamId {
        source: path.source,
        destination: path.destination,
        ssrc,
        rtcp: rtp.is_none(),
    };
    Some((id, Packet { octets, rtp }))
}

fn read_content(id: StreamId, packet: Packet, decryptor: &mut Decryptor, record: &mut Record) {
    // Encryption hides the name, so a packet that shows one has a length fault, not a trailer.
    let shows_name = || App::parse(packet.octets).is_some_and(|app| app.name.is_mission_critical());
    let verdict = decryptor.open(id, packet).filter(|verdict| {
        verdict.status != Status::NoKey || verdict.clear.is_some() || !shows_name()
    });
    let Some(verdict) = verdict else {
        if id.rtcp {
            record.status = Status::Clear;
            read_messages(packet.octets, record);
        } else {
            record.status = Status::NoMki;
        }
        return;
    };
    record.status = verdict.status;
    record.protection = verdict.protection;
    record.diagnoses = verdict.diagnoses;
    record.note = verdict.note.map(String::from);
    if let Some(clear) = verdict.clear {
        if id.rtcp {
            read_messages(&clear, record);
        }
        record.clear =
            matches!(verdict.status, Status::Decrypted | Status::Diagnosed).then_some(clear);
    }
}

fn read_messages(datagram: &[u8], record: &mut Record) {
    match Compound::parse(datagram) {
        Ok(compound) => record.messages = compound.packets().map(message::decode).collect(),
        Err(_) => record.conclude(
            Status::Malformed,
            "the RTCP lengths do not add up to the datagram",
        ),
    }
}

fn read_stun(datagram: &[u8], record: &mut Record) {
    match stun::Message::parse(datagram) {
        Ok(parsed) => {
            record.status = Status::Stun;
            record.messages = vec![message::stun::decode(&parsed)];
        }
        Err(cause) => record.conclude(Status::Malformed, cause),
    }
}
