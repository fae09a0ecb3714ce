//! Sends voice in a group call, and opens it as a listener who holds only the group's key.

use std::error::Error;

use mcx_gateway::{
    keys::{Mki, MkiForm, Purpose, Service},
    mikey::generate_key,
    srtp::{self, Receiver, Sender, Ssrc},
};

const HEADER_LEN: usize = 12;

fn main() -> Result<(), Box<dyn Error>> {
    let gmk = generate_key(Purpose::Gmk, &mut rand::rng());
    let session = gmk.cs_id(Service::Mcptt, true);

    let alice = gmk.guk_id("sip:alice@example.org");
    let mki = Mki::new(MkiForm::Long, gmk.id, alice);
    let mut sender = Sender::new(&gmk.master_key(session, alice), mki)?;
    let mut packet = rtp_packet(sender.ssrc(), 1, b"Engine 7 on scene");
    sender.protect_rtp(&mut packet)?;
    println!("sent {} octets", packet.len());

    // The MKI tells a listener whose master key to derive.
    let mki = srtp::rtp_mki(&packet, MkiForm::Long).ok_or("not an SRTP packet")?;
    let talker = mki.talker.ok_or("the MKI names no talker")?;
    let mut receiver = Receiver::new(&gmk.master_key(session, talker), mki)?;
    let mut replay = packet.clone();
    let rtp = receiver.unprotect_rtp(&mut packet)?;
    println!("heard: {}", str::from_utf8(&rtp[HEADER_LEN..])?);

    if let Err(error) = receiver.unprotect_rtp(&mut replay) {
        println!("replay refused: {error}");
    }
    // Other voice with the same sequence number would have the same nonce.
    if let Err(error) = sender.protect_rtp(&mut rtp_packet(sender.ssrc(), 1, b"Say again")) {
        println!("reuse refused: {error}");
    }
    Ok(())
}

/// An RTP packet of payload type 96, with 20 ms of voice at 16 kHz.
fn rtp_packet(ssrc: Ssrc, sequence: u16, payload: &[u8]) -> Vec<u8> {
    let mut packet = vec![0x80, 96];
    packet.extend(sequence.to_be_bytes());
    packet.extend((320 * u32::from(sequence)).to_be_bytes());
    packet.extend(ssrc.0.to_be_bytes());
    packet.extend(payload);
    packet
}
