/* The least that a fan-out can cost: each datagram that comes in goes out to the other members of
 * its group with one sendmmsg, unread. Members are given as "PORT PORT ..." lines on standard input,
 * one line a group. Prints its own port, and runs until it is ended or has been idle for a minute. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

enum { MAX_MEMBERS = 1024, BATCH = 64 };
static struct sockaddr_in *group_of[65536];

int main(void) {
    struct sockaddr_in own = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)}, sources[BATCH];
    socklen_t len = sizeof own;
    int fd = socket(AF_INET, SOCK_DGRAM, 0);
    struct timeval idle = {.tv_sec = 60};
    if (bind(fd, (void *)&own, len) || getsockname(fd, (void *)&own, &len)) return 1;
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &idle, sizeof idle);
    printf("%d\n", ntohs(own.sin_port));
    fflush(stdout);
    for (char line[8 * MAX_MEMBERS]; fgets(line, sizeof line, stdin);) {
        struct sockaddr_in *group = calloc(MAX_MEMBERS + 1, sizeof *group);
        int count = 0;
        for (char *word = strtok(line, " \n"); word && count < MAX_MEMBERS; word = strtok(NULL, " \n")) {
            group[count] = own;
            group[count].sin_port = htons(atoi(word));
            group_of[group[count++].sin_port] = group;
        }
    }
    static char packets[BATCH][2048];
    static struct mmsghdr in[BATCH], out[MAX_MEMBERS];
    static struct iovec vectors[BATCH];
    for (;;) {
        for (int i = 0; i < BATCH; i++) {
            vectors[i] = (struct iovec){packets[i], sizeof packets[i]};
            in[i].msg_hdr = (struct msghdr){.msg_name = &sources[i], .msg_namelen = len, .msg_iov = &vectors[i], .msg_iovlen = 1};
        }
        int received = recvmmsg(fd, in, BATCH, MSG_WAITFORONE, NULL);
        if (received < 0) return 0;
        for (int i = 0; i < received; i++) {
            int count = 0;
            vectors[i].iov_len = in[i].msg_len;
            for (struct sockaddr_in *to = group_of[sources[i].sin_port]; to && to->sin_port; to++)
                if (to->sin_port != sources[i].sin_port)
                    out[count++].msg_hdr = (struct msghdr){.msg_name = to, .msg_namelen = len, .msg_iov = &vectors[i], .msg_iovlen = 1};
            sendmmsg(fd, out, count, 0);
        }
    }
}
