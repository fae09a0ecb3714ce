<?xml version="1.0" encoding="UTF-8"?>
<!-- Sends one INVITE, and acknowledges a 200 or a 488. -->
<scenario name="invite">
  <send retrans="500"><![CDATA[
      INVITE [target] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      [route]
      Max-Forwards: 70
      From: [from]
      To: [to]
      Call-ID: [call_id]
      CSeq: [number] INVITE
      Contact: <sip:[user]@[local_ip]:[local_port]>
      Content-Type: [type]
      Content-Length: [len]

      [file name="body"]]]></send>
  <recv response="100" optional="true"/>
  <recv response="488" optional="true" next="refused"/>
  <recv response="200" rrs="true"/>
  <send next="end"><![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      [ack_route]
      Max-Forwards: 70
      From: [from]
      [last_To:]
      Call-ID: [call_id]
      CSeq: [number] ACK
      Contact: <sip:[user]@[local_ip]:[local_port]>
      Content-Type: application/sdp
      Content-Length: [len]

      [file name="ack-body"]]]></send>
  <label id="refused"/>
  <send><![CDATA[
      ACK [target] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch-5]
      [route]
      Max-Forwards: 70
      From: [from]
      [last_To:]
      Call-ID: [call_id]
      CSeq: [number] ACK
      Contact: <sip:[user]@[local_ip]:[local_port]>
      Content-Length: 0

]]></send>
  <label id="end"/>
  <nop/>
</scenario>
