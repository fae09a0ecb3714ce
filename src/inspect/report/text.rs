//! The report for people. Text from packets and files is quoted, with control characters escaped.

use std::fmt::Display;
use std::io::{Result, Write};

use serde_json::Value;

use super::summary::Summary;
use super::{Protection, Record};
use crate::inspect::message::Message;

pub(super) fn record(out: &mut impl Write, record: &Record) -> Result<()> {
    write!(out, "{}", record.packet)?;
    optional(out, "", record.time.as_ref())?;
    if let Some(path) = record.path {
        write!(out, " {} > {}", path.source, path.destination)?;
    }
    if let Some(outer) = record.mb2u {
        write!(out, " (MB2-U {} > {})", outer.source, outer.destination)?;
    }
    let secure = if record.protection.is_some() { "S" } else { "" };
    if let Some(rtp) = &record.rtp {
        write!(
            out,
            " {secure}RTP pt={} ssrc={:#010x} seq={} ts={}{}",
            rtp.payload_type,
            rtp.ssrc,
            rtp.sequence,
            rtp.timestamp,
            if rtp.marker { " marker" } else { "" }
        )?;
    }
    if let Some(rtcp) = &record.rtcp {
        write!(
            out,
            " {secure}RTCP pt={} ssrc={:#010x}",
            rtcp.packet_type, rtcp.ssrc
        )?;
    }
    optional(out, "len=", record.length)?;
    if let Some(found) = &record.protection {
        protection(out, found)?;
    }
    write!(out, " [{}]", <&str>::from(record.status))?;
    optional(out, "", record.note.as_ref())?;
    writeln!(out)?;
    for diagnosis in &record.diagnoses {
        writeln!(out, "    ! {}: {}", diagnosis.code, diagnosis.text)?;
    }
    record
        .messages
        .iter()
        .try_for_each(|found| message(out, found))
}

pub(super) fn summary(out: &mut impl Write, summary: &Summary) -> Result<()> {
    write!(out, "{}", packets(summary.packets))?;
    for (place, (&status, count)) in summary.statuses.iter().enumerate() {
        let separator = if place == 0 { ':' } else { ',' };
        write!(out, "{separator} {count} {}", <&str>::from(status))?;
    }
    writeln!(out)?;
    for (code, finding) in &summary.diagnoses {
        let (count, first) = (packets(finding.packets), finding.first_packet);
        writeln!(
            out,
            "  {code} in {count}, first in number {first}: {}",
            finding.text
        )?;
    }
    if summary.faulty_messages > 0 {
        writeln!(
            out,
            "  a faulty message in {}",
            packets(summary.faulty_messages)
        )?;
    }
    for (id, missing) in &summary.missing_keys {
        let count = packets(missing.packets);
        writeln!(
            out,
            "  no key given for {} {id} in {count}",
            missing.purpose
        )?;
    }
    Ok(())
}

fn protection(out: &mut impl Write, protection: &Protection) -> Result<()> {
    let quoted = |text: &Option<String>| text.as_ref().map(|text| format!("{text:?}"));
    optional(out, "roc=", protection.roc)?;
    optional(out, "index=", protection.index)?;
    optional(out, "mki=", protection.mki.as_ref())?;
    optional(out, "", protection.purpose)?;
    optional(out, "key=", quoted(&protection.key))?;
    optional(out, "cs_id=", protection.cs_id)?;
    optional(out, "talker=", quoted(&protection.talker))
}

fn message(out: &mut impl Write, message: &Message) -> Result<()> {
    write!(out, "    {} {}", message.protocol, message.name)?;
    optional(out, "", message.ack_required.then_some("(ack required)"))?;
    for field in &message.fields {
        let hex = field.name.contains("ssrc");
        write!(out, " {}={}", field.name, value(&field.value, hex))?;
    }
    writeln!(out)?;
    match &message.problem {
        Some(problem) => writeln!(out, "    ! {problem}"),
        None => Ok(()),
    }
}

fn value(shown: &Value, hex: bool) -> String {
    let list = |items: Vec<String>| format!("[{}]", items.join(" "));
    match shown {
        Value::String(text) => format!("{text:?}"),
        Value::Array(items) => list(items.iter().map(|item| value(item, hex)).collect()),
        Value::Object(members) => {
            let member = |(name, item)| format!("{name}={}", value(item, hex));
            list(members.iter().map(member).collect())
        }
        other => match other.as_u64() {
            Some(number) if hex => format!("{number:#010x}"),
            _ => other.to_string(),
        },
    }
}

fn optional(out: &mut impl Write, label: &str, value: Option<impl Display>) -> Result<()> {
    value.map_or(Ok(()), |value| write!(out, " {label}{value}"))
}

fn packets(count: u64) -> String {
    format!("{count} packet{}", if count == 1 { "" } else { "s" })
}
