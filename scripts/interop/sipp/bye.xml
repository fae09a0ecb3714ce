<?xml version="1.0" encoding="UTF-8"?>
<!-- Sends one BYE. -->
<scenario name="bye">
  <send retrans="500"><![CDATA[
      BYE [target] SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
      [route]
      Max-Forwards: 70
      From: [from]
      To: [to]
      Call-ID: [call_id]
      CSeq: [number] BYE
      Contact: <sip:[user]@[local_ip]:[local_port]>
      Content-Length: 0

]]></send>
  <recv response="200"/>
</scenario>
