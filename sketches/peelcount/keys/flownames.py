"""The names that stand for protocol and port numbers in flow logs.

They are listed here, not looked up in the machine's own tables, because they decide the bytes of a
key: a name that is added or changed splits that key between old results and new ones.
"""


def _numbered(text: str) -> dict[str, int]:
    entries = (entry.split("=") for entry in text.split())
    return {name: int(number) for names, number in entries for name in names.split(",")}


# IANA's keywords, and the spellings of nfdump, Argus and Linux. Argus's rtp, rtcp and udt are its
# guesses at what a UDP flow carries.
PROTOCOLS = _numbered("""
    hopopt=0 icmp,icmpv4=1 igmp=2 ggp=3 ipv4,ipip,ip-in-ip,ipencap,ip-encap,ipnip=4 st=5 tcp=6 cbt=7
    egp=8 igp=9 bbn-rcc-mon=10 nvp-ii=11 pup=12 argus=13 emcon=14 xnet=15 chaos=16
    udp,rtp,rtcp,udt=17 mux=18 dcn-meas=19 hmp=20 prm=21 xns-idp=22 trunk-1=23 trunk-2=24 leaf-1=25
    leaf-2=26 rdp=27 irtp=28 iso-tp4=29 netblt=30 mfe-nsp=31 merit-inp=32 dccp=33 3pc=34 idpr=35
    xtp=36 ddp=37 idpr-cmtp=38 tp++=39 il=40 ipv6=41 sdrp=42 ipv6-route,rte6=43 ipv6-frag,frag6=44
    idrp=45 rsvp=46 gre=47 dsr=48 bna=49 esp,ipsec-esp=50 ah,ipsec-ah=51 i-nlsp=52 swipe=53 narp=54
    mobile=55 tlsp=56 skip=57 ipv6-icmp,icmp6,icmpv6,icmp-v6=58 ipv6-nonxt,nohe6=59
    ipv6-opts,opts6=60 cftp=62 sat-expak=64 kryptolan=65 rvd=66 ippc=67 sat-mon=69 visa=70 ipcv=71
    cpnx=72 cphb,rspf=73 wsn=74 pvp=75 br-sat-mon=76 sun-nd=77 wb-mon=78 wb-expak=79 iso-ip=80
    vmtp=81 secure-vmtp=82 vines=83 iptm=84 nsfnet-igp=85 dgp=86 tcf=87 eigrp=88 ospf,ospfigp=89
    sprite-rpc=90 larp=91 mtp=92 ax.25=93 micp=95 scc-sp=96 etherip=97 encap=98 gmtp=100 ifmp=101
    pnni=102 pim=103 aris=104 scps=105 qnx=106 ipcomp=108 snp=109 compaq-peer=110 ipx-in-ip=111
    vrrp=112 pgm=113 l2tp=115 ddx=116 iatp=117 srp=119 uti=120 smp=121 ptp=123 isis=124 fire=125
    crtp=126 crudp=127 sscopmce=128 iplt=129 sps=130 pipe=131 sctp=132 fc=133 rsvp-e2e-ignore=134
    mobility-header=135 udplite,udp-lite=136 mpls-in-ip=137 manet=138 hip=139 shim6=140 wesp=141
    rohc=142 ethernet=143
""")

SERVICES = _numbered("""
    echo=7 discard=9 daytime=13 chargen=19 ftp-data=20 ftp=21 ssh=22 telnet=23 smtp=25
    whois,nicname=43 tacacs=49 domain,dns=53 bootps=67 bootpc=68 tftp=69 gopher=70 finger=79
    http,www=80 kerberos=88 pop3=110 sunrpc=111 auth,ident=113 nntp=119 ntp=123 epmap,loc-srv=135
    netbios-ns=137 netbios-dgm=138 netbios-ssn=139 imap,imap2=143 snmp=161 snmptrap,snmp-trap=162
    bgp=179 ldap=389 https=443 microsoft-ds=445 kpasswd=464 smtps,submissions=465 isakmp=500
    syslog,shell=514 printer=515 dhcpv6-client=546 dhcpv6-server=547 rtsp=554 submission=587 ipp=631
    ldaps=636 domain-s=853 rsync=873 ftps=990 imaps=993 pop3s=995 socks=1080 openvpn=1194
    ms-sql-s=1433 ms-sql-m=1434 l2tp,l2f=1701 pptp=1723 radius=1812 radius-acct=1813 ssdp=1900
    nfs=2049 mysql=3306 ms-wbt-server=3389 ipsec-nat-t=4500 sip=5060 sip-tls=5061 xmpp-client=5222
    xmpp-server=5269 mdns=5353 llmnr=5355 postgresql=5432 amqp=5672 x11=6000 redis=6379 ircd=6667
    http-alt,webcache=8080
""")
