//! Decoded control messages, computed from the layouts of TS 24.380 and not taken from a handset.

use super::*;

const GROUP_FIELD: &str = "167369703a666972652d31406578616d706c652e6f7267";
const SESSION_FIELD: &str = "0114037369703a733432406578616d706c652e6f72670000";

fn assert_shown(packet: &str, expected: &str) {
    let (text, result) = printed(args(&["--hex", packet]), &[]);
    result.unwrap();
    let details = text.lines().filter_map(|line| line.strip_prefix("    "));
    assert_eq!(details.collect::<Vec<_>>().join("\n"), expected, "{text}");
}

#[test]
fn floor_control() {
    assert_shown(
        "91cc0007 0badcafe 4d435054 0102001e 00020500 0e061234 56780000 0d029400",
        "MCPT Floor Granted (ack required) duration=30 priority=5 ssrc=0x12345678 \
         indicator=[\"normal\" \"emergency\" \"queueing\"]",
    );
    assert_shown(
        "83cc0004 0badcafe 4d435054 02040001 6e6f0000 86cc0003 0badcafe 4d435054 02020001",
        "MCPT Floor Deny cause=\"floor_taken\" phrase=\"no\"\n\
         MCPT Floor Revoke cause=\"only_participant\"",
    );
    assert_shown(
        "80c90001 0badcafe 80cc0005 0badcafe 4d435054 13040300 f1100000 6302abcd",
        "RTCP Receiver Report\nMCPT Floor Request location=[plmn=\"001-01\"] field_99=\"abcd\"",
    );
}

#[test]
fn transmission_control() {
    assert_shown(
        "86cc000a 00000007 4d435631 040a7369 703a6240 792e696f 0e06a1a2 a3a40000 \
         1806b1b2 b3b40000 16020001",
        "MCV1 Media Transmission Notification transmitting_user=\"sip:b@y.io\" \
         audio_ssrc=0xa1a2a3a4 video_ssrc=0xb1b2b3b4 reception=\"on_request\"",
    );
    assert_shown(
        "90cc0003 00000007 4d435632 02020008 84cc0005 00000007 4d435632 10064d43 56310000 0c020700",
        "MCV2 Transmission End Request (ack required) cause=\"no_receiver\"\n\
         MCV2 Transmission Control Ack message_name=\"MCV1\" acknowledges=\"Receive Media Response\"",
    );
    assert_shown(
        "85cc0002 00000007 4d435630",
        "MCV0 subtype 5\n! unknown transmission control subtype 5",
    );
}

#[test]
fn faulty_messages_show_what_they_have() {
    assert_shown(
        "81cc0003 0badcafe 4d435054 00020500",
        "MCPT Floor Granted priority=5\n! Floor Granted lacks a well-formed field 1",
    );
    assert_shown(
        "80cc0003 0badcafe 4d435054 00010500",
        "MCPT Floor Request field_0=\"05\"\n! field 0 is malformed",
    );
    assert_shown(
        "81cc0003 0badcafe 4d434d43 02090000",
        "MCMC Unmap Group To Bearer\n! a field runs past the end of its message",
    );
    assert_shown(
        "92cc0002 0badcafe 4d435043",
        "MCPC subtype 18\n! the subtype is unassigned",
    );
    let too_long = format!("{REQUEST}{}", "ff".repeat(28));
    assert_eq!(
        record(args(&["--hex", &too_long]), &[])["status"],
        "malformed"
    );
}

#[test]
fn pre_established_session_control() {
    assert_shown(
        &format!(
            "90cc00160badcafe4d435043{SESSION_FIELD}03{GROUP_FIELD}0002010204020001\
             05157369703a616c696365406578616d706c652e6f726700"
        ),
        "MCPC Connect (ack required) session_type=\"prearranged\" session=\"sip:s42@example.org\" \
         group=\"sip:fire-1@example.org\" audio_line=1 floor_line=2 answer_state=\"confirmed\" \
         inviting_user=\"sip:alice@example.org\"",
    );
    assert_shown(
        &format!("91cc00090badcafe4d435043{SESSION_FIELD}07020004"),
        "MCPC Disconnect (ack required) session_type=\"prearranged\" \
         session=\"sip:s42@example.org\" reason_cause=\"inactivity\"",
    );
    assert_shown(
        "82cc0003112233444d43504306020000",
        "MCPC Acknowledge reason_code=\"accepted\"",
    );
    assert_shown(
        &format!("80cc000d0badcafe4d435043{SESSION_FIELD}02026e6f08057369703a6200c000020102000000"),
        "MCPC Connect session_type=\"prearranged\" session=\"sip:s42@example.org\" \
         warning=\"no\" invited_user=\"sip:b\" pck_i_message=\"0102\"",
    );
    assert_shown(
        "82cc0002112233444d435043",
        "MCPC Acknowledge\n! Acknowledge lacks field 6",
    );
}

/// The request and the address are from the samples of RFC 5769.
#[test]
fn connectivity_checks() {
    let request = "000100582112a442b7e7a701bc34d686fa87dfae802200105354554e207465737420636c69656e74\
                   002400046e0001ff80290008932ff9b151263b36000600096576746a3a68367659202020\
                   000800149aeaa70cbfd8cb56781ef2b5b2d3f249c1b571a280280004e57a3bcf";
    assert_shown(
        request,
        "STUN Binding Request transaction=\"b7e7a701bc34d686fa87dfae\" software=\"STUN test client\" \
         priority=1845494271 ice_controlled=\"932ff9b151263b36\" username=\"evtj:h6vY\" \
         message_integrity=\"9aeaa70cbfd8cb56781ef2b5b2d3f249c1b571a2\" fingerprint=\"e57a3bcf\"",
    );
    let damaged = request.replace("e57a3bcf", "e57a3bce");
    assert_eq!(
        record(args(&["--hex", &damaged]), &[])["status"],
        "malformed"
    );
    assert_shown(
        "0101000c2112a442b7e7a701bc34d686fa87dfae002000080001a147e112a643",
        "STUN Binding Success Response transaction=\"b7e7a701bc34d686fa87dfae\" \
         xor_mapped_address=\"192.0.2.1:32853\"",
    );
    assert_shown(
        "0111000c2112a442b7e7a701bc34d686fa87dfae0009000400000457c0570000",
        "STUN Binding Error Response transaction=\"b7e7a701bc34d686fa87dfae\" \
         error_code=\"487\" attribute_c057=\"\"",
    );
}

#[test]
fn mbms_subchannel_control() {
    assert_shown(
        &format!(
            "80cc000e0badcafe4d434d4302{GROUP_FIELD}010600002a00f110\
             000e120000009c4200009c40e9fc0001"
        ),
        "MCMC Map Group To Bearer group=\"sip:fire-1@example.org\" tmgi=\"00002a00f110\" \
         media=\"233.252.0.1:40000\" floor=\"233.252.0.1:40002\" audio_line=1 floor_line=2",
    );
    assert_shown(
        &format!(
            "80cc00100badcafe4d434d4302{GROUP_FIELD}010300002a000000\
             0016101000009c40ff0e00000000000000000db800000001"
        ),
        "MCMC Map Group To Bearer group=\"sip:fire-1@example.org\" tmgi=\"00002a\" \
         media=\"[ff0e::db8:0:1]:40000\" floor=\"[ff0e::db8:0:1]:40000\" audio_line=1 floor_line=0",
    );
    assert_shown(
        &format!("81cc00080badcafe4d43435003{GROUP_FIELD}"),
        "MCCP Unmap Group To Bearer group=\"sip:fire-1@example.org\"",
    );
    assert_shown(
        "83cc00064d434d43010600002a00f110010600002b00f11003010100",
        "MCMC Bearer Announcement tmgi=\"00002a00f110\" tmgi=\"00002b00f110\" monitoring=true",
    );
}
