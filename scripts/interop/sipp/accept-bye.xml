<?xml version="1.0" encoding="UTF-8"?>
<!-- Accepts one BYE. -->
<scenario name="accept-bye">
  <recv request="BYE"/>
  <send><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_Record-Route:]
      [last_From:]
      [last_To:][tag]
      [last_Call-ID:]
      [last_CSeq:]
      Contact: <sip:[user]@[local_ip]:[local_port]>
      Content-Length: 0

]]></send>
</scenario>
