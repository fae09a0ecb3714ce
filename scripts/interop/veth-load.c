/* The far end of scripts/performance-veth.py: a generator of RTP and a sink, on one veth device.
 *
 *   veth-load generate DEVICE OWN-MAC RELAY-MAC RELAY-IP
 *       Attaches an XDP program that counts and drops the relayed packets, and then obeys lines on
 *       standard input until it ends:
 *         flow IP PORT RELAY-PORT    Adds a flow.
 *         run RATE SECONDS           Sends over the flows in turn, waits for the last packets, and
 *                                    prints how many it has sent and how many the sink has counted.
 *   veth-load fan-out PORT
 *       The least that a fan-out on sockets can cost. Reads lines of "IP PORT IP PORT ...", one for
 *       each group with its talker first. Then sends each talker's datagrams on, unread, with one
 *       sendmmsg for each. Ends after a minute without any. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <linux/bpf.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <netinet/ether.h>
#include <netinet/ip.h>
#include <netinet/udp.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { PAYLOAD = 104, MAX_FLOWS = 4096, MAX_MEMBERS = 256, BATCH = 64 };

struct __attribute__((packed)) frame {
    struct ether_header ethernet;
    struct iphdr ip;
    struct udphdr udp;
    uint8_t version, payload_type;
    uint16_t sequence;
    uint32_t timestamp, ssrc;
    uint8_t voice[PAYLOAD - 12];
};

static struct flow {
    struct frame frame;
    /* Of all that the UDP checksum covers, but for the sequence number and the timestamp. */
    uint32_t fixed_sum;
    uint32_t sent;
} flows[MAX_FLOWS];
static int flow_count;

static int must(int result, const char *what) {
    if (result < 0) {
        perror(what);
        exit(1);
    }
    return result;
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static uint32_t sum(const void *start, size_t len) {
    const uint8_t *octets = start;
    uint32_t total = 0;
    for (size_t i = 0; i < len; i += 2) total += octets[i] << 8 | octets[i + 1];
    return total;
}

static uint16_t checksum(uint32_t total) { return htons(0xffff - total % 0xffff); }

static int bpf(int command, union bpf_attr *attributes) {
    return must(syscall(SYS_bpf, command, attributes, sizeof *attributes), "bpf");
}

/* Returns the map that holds the count. The program goes when this process ends. */
static int attach_sink(int device) {
    static union bpf_attr map, load, link;
    map.map_type = BPF_MAP_TYPE_ARRAY, map.key_size = 4, map.value_size = 8, map.max_entries = 1;
    int counter = bpf(BPF_MAP_CREATE, &map);
    struct bpf_insn code[] = {
        /* Anything of another length, such as ARP, is passed. */
        {BPF_ALU64 | BPF_MOV | BPF_K, 0, 0, 0, XDP_PASS},
        {BPF_LDX | BPF_MEM | BPF_W, 2, 1, offsetof(struct xdp_md, data), 0},
        {BPF_LDX | BPF_MEM | BPF_W, 3, 1, offsetof(struct xdp_md, data_end), 0},
        {BPF_ALU64 | BPF_SUB | BPF_X, 3, 2, 0, 0},
        {BPF_JMP | BPF_JNE | BPF_K, 3, 0, 5, sizeof(struct frame)},
        {BPF_LD | BPF_IMM | BPF_DW, 1, BPF_PSEUDO_MAP_VALUE, 0, counter},
        {0},
        {BPF_ALU64 | BPF_MOV | BPF_K, 2, 0, 0, 1},
        {BPF_STX | BPF_XADD | BPF_DW, 1, 2, 0, 0},
        {BPF_ALU64 | BPF_MOV | BPF_K, 0, 0, 0, XDP_DROP},
        {BPF_JMP | BPF_EXIT, 0, 0, 0, 0},
    };
    load.prog_type = BPF_PROG_TYPE_XDP, load.insn_cnt = sizeof code / sizeof *code;
    load.insns = (uintptr_t)code, load.license = (uintptr_t) "MIT OR Apache-2.0";
    link.link_create.prog_fd = bpf(BPF_PROG_LOAD, &load);
    link.link_create.target_ifindex = device, link.link_create.attach_type = BPF_XDP;
    bpf(BPF_LINK_CREATE, &link);
    return counter;
}

static uint64_t counted(int counter) {
    static union bpf_attr lookup;
    static uint32_t key;
    static uint64_t value;
    lookup.map_fd = counter, lookup.key = (uintptr_t)&key, lookup.value = (uintptr_t)&value;
    bpf(BPF_MAP_LOOKUP_ELEM, &lookup);
    return value;
}

static void add_flow(struct frame frame, const char *source, int port, int relay_port) {
    frame.ip.saddr = inet_addr(source);
    frame.ip.check = checksum(sum((char *)&frame + offsetof(struct frame, ip), sizeof frame.ip));
    frame.udp.source = htons(port), frame.udp.dest = htons(relay_port), frame.udp.len = htons(8 + PAYLOAD);
    frame.version = 0x80, frame.payload_type = 96, frame.ssrc = htonl(1000 + flow_count);
    memset(frame.voice, 0x5a, sizeof frame.voice);
    /* The two addresses lie just before the UDP header. */
    uint32_t total = sum((char *)&frame + offsetof(struct frame, ip.saddr), 8 + 8 + PAYLOAD);
    flows[flow_count++] = (struct flow){frame, total + IPPROTO_UDP + 8 + PAYLOAD, 0};
}

/* Sends the next packets of up to `count` flows, and returns how many the device took. */
static int send_batch(int wire, int first, int count) {
    static struct mmsghdr messages[BATCH];
    static struct iovec vectors[BATCH];
    for (int i = 0; i < count; i++) {
        struct flow *flow = &flows[(first + i) % flow_count];
        uint16_t sequence = flow->sent;
        uint32_t timestamp = flow->sent * 320;
        flow->frame.sequence = htons(sequence), flow->frame.timestamp = htonl(timestamp);
        flow->frame.udp.check = checksum(flow->fixed_sum + sequence + (timestamp >> 16) + (timestamp & 0xffff));
        vectors[i] = (struct iovec){&flow->frame, sizeof flow->frame};
        messages[i].msg_hdr = (struct msghdr){.msg_iov = &vectors[i], .msg_iovlen = 1};
    }
    int taken = sendmmsg(wire, messages, count, MSG_DONTWAIT);
    /* veth's ring has only 256 places. What it refuses is sent again, as if a card had held it. */
    if (taken < 0 && (errno == ENOBUFS || errno == EAGAIN)) return 0;
    must(taken, "sendmmsg");
    for (int i = 0; i < taken; i++) flows[(first + i) % flow_count].sent++;
    return taken;
}

static void run(int wire, int counter, double rate, double seconds) {
    uint64_t before = counted(counter), sent = 0;
    int most = flow_count < BATCH ? flow_count : BATCH;
    for (double start = now(), elapsed; (elapsed = now() - start) < seconds;) {
        int64_t due = (int64_t)(rate * elapsed) + 1 - (int64_t)sent;
        int count = due < most ? due : most;
        int taken = count > 0 ? send_batch(wire, sent % flow_count, count) : 0;
        sent += taken;
        /* The sleep leaves this core to the sink. With the timer's slack it lasts about 70 us. */
        if (taken < most) usleep(10);
    }
    /* What comes later than this has lain in a buffer that a longer trial would have filled. */
    usleep(20000);
    uint64_t after = counted(counter), in_time = after - before, earlier;
    double deadline = now() + 2;
    do {
        earlier = after;
        usleep(50000);
        after = counted(counter);
    } while (after != earlier && now() < deadline);
    printf("%llu %llu %llu\n", (unsigned long long)sent, (unsigned long long)(after - before),
           (unsigned long long)(after - before - in_time));
    fflush(stdout);
}

static int generate(const char *name, const char *own_mac, const char *relay_mac, const char *relay_ip) {
    struct sockaddr_ll device = {.sll_family = AF_PACKET, .sll_ifindex = if_nametoindex(name)};
    int wire = must(socket(AF_PACKET, SOCK_RAW, 0), "socket"), on = 1, buffer = 8 << 20;
    must(bind(wire, (void *)&device, sizeof device), name);
    must(setsockopt(wire, SOL_PACKET, PACKET_QDISC_BYPASS, &on, sizeof on), "PACKET_QDISC_BYPASS");
    must(setsockopt(wire, SOL_SOCKET, SO_SNDBUFFORCE, &buffer, sizeof buffer), "SO_SNDBUFFORCE");
    int counter = attach_sink(device.sll_ifindex);
    struct frame common = {
        .ethernet.ether_type = htons(ETHERTYPE_IP),
        .ip = {.version = 4, .ihl = 5, .tot_len = htons(28 + PAYLOAD), .frag_off = htons(IP_DF), .ttl = 64,
               .protocol = IPPROTO_UDP, .daddr = inet_addr(relay_ip)},
    };
    memcpy(common.ethernet.ether_shost, ether_aton(own_mac), ETH_ALEN);
    memcpy(common.ethernet.ether_dhost, ether_aton(relay_mac), ETH_ALEN);
    for (char line[128], source[16]; fgets(line, sizeof line, stdin);) {
        int port, relay_port;
        double rate, seconds;
        if (sscanf(line, "flow %15s %d %d", source, &port, &relay_port) == 3 && flow_count < MAX_FLOWS) {
            add_flow(common, source, port, relay_port);
        } else if (sscanf(line, "run %lf %lf", &rate, &seconds) == 2 && flow_count > 0 && seconds <= 600) {
            run(wire, counter, rate, seconds);
        } else {
            fprintf(stderr, "cannot obey: %s", line);
            return 1;
        }
    }
    return 0;
}

static int fan_out(int port) {
    static struct sockaddr_in *group_of[65536], sources[BATCH];
    struct sockaddr_in own = {.sin_family = AF_INET, .sin_port = htons(port)};
    struct timeval idle = {.tv_sec = 60};
    int fd = must(socket(AF_INET, SOCK_DGRAM, 0), "socket"), buffer = 4 << 20;
    must(bind(fd, (void *)&own, sizeof own), "bind");
    must(setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &idle, sizeof idle), "SO_RCVTIMEO");
    must(setsockopt(fd, SOL_SOCKET, SO_SNDBUFFORCE, &buffer, sizeof buffer), "SO_SNDBUFFORCE");
    for (char line[24 * MAX_MEMBERS]; fgets(line, sizeof line, stdin);) {
        struct sockaddr_in *group = calloc(MAX_MEMBERS + 1, sizeof *group);
        char *rest = line, host[16];
        int number, used;
        for (int i = 0; i < MAX_MEMBERS && sscanf(rest, "%15s %d%n", host, &number, &used) == 2; i++, rest += used)
            group[i] = (struct sockaddr_in){AF_INET, htons(number), {inet_addr(host)}, {0}};
        group_of[group->sin_port] = group + 1;
    }
    static char packets[BATCH][2048];
    static struct mmsghdr in[BATCH], out[MAX_MEMBERS];
    static struct iovec vectors[BATCH];
    for (int received = BATCH;;) {
        for (int i = 0; i < received; i++) {
            vectors[i] = (struct iovec){packets[i], sizeof packets[i]};
            in[i].msg_hdr = (struct msghdr){&sources[i], sizeof own, .msg_iov = &vectors[i], .msg_iovlen = 1};
        }
        if ((received = recvmmsg(fd, in, BATCH, MSG_WAITFORONE, NULL)) < 0) return 0;
        for (int i = 0; i < received; i++) {
            int count = 0;
            vectors[i].iov_len = in[i].msg_len;
            for (struct sockaddr_in *to = group_of[sources[i].sin_port]; to && to->sin_port; to++)
                out[count++].msg_hdr = (struct msghdr){to, sizeof own, .msg_iov = &vectors[i], .msg_iovlen = 1};
            sendmmsg(fd, out, count, 0);
        }
    }
}

int main(int count, char **words) {
    if (count == 6 && !strcmp(words[1], "generate")) return generate(words[2], words[3], words[4], words[5]);
    if (count == 3 && !strcmp(words[1], "fan-out")) return fan_out(atoi(words[2]));
    fputs("usage: veth-load generate DEVICE OWN-MAC RELAY-MAC RELAY-IP, or veth-load fan-out PORT\n", stderr);
    return 2;
}
