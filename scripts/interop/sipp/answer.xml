<?xml version="1.0" encoding="UTF-8"?>
<!-- Accepts one INVITE. -->
<scenario name="answer">
  <recv request="INVITE"/>
  <send retrans="500"><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_Record-Route:]
      [last_From:]
      [last_To:][tag]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:[user]@[local_ip]:[local_port]>
      Content-Type: application/sdp
      Content-Length: [len]

      [file name="body"]]]></send>
  <recv request="ACK"/>
</scenario>
