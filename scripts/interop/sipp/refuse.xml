<?xml version="1.0" encoding="UTF-8"?>
<!-- Refuses one INVITE. -->
<scenario name="refuse">
  <recv request="INVITE"/>
  <send retrans="500"><![CDATA[
      SIP/2.0 488 Not Acceptable Here
      [last_Via:]
      [last_Record-Route:]
      [last_From:]
      [last_To:][tag]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:[user]@[local_ip]:[local_port]>
      Content-Length: 0

]]></send>
  <recv request="ACK"/>
</scenario>
