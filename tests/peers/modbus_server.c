/* A Modbus server on libmodbus.
 *
 *   modbus_server MEMORY ADDRESSES MOVING_START MOVING_COUNT (PORT | SERIAL_DEVICE)
 *
 * The four tables live in the file MEMORY, which the launcher maps too: a test plays the plant
 * there. Each has ADDRESSES entries. MOVING_COUNT floats from holding register MOVING_START change
 * every 50 ms. The server ends when its standard input closes.
 */
#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <modbus.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { SIZE = 65536, MAX_CLIENTS = 64 };

struct memory {
    uint16_t holding[SIZE], input[SIZE];
    uint8_t coil[SIZE], discrete[SIZE];
    uint32_t reads, writes;
};

static struct memory *memory;
static int memory_file;

static void fail(const char *what) {
    fprintf(stderr, "%s: %s\n", what, modbus_strerror(errno));
    exit(1);
}

static void move_values(int start, int count) {
    static double last;
    struct timespec clock;
    clock_gettime(CLOCK_MONOTONIC, &clock);
    double now = clock.tv_sec + clock.tv_nsec * 1e-9;
    if (now - last < 0.05) return;
    last = now;
    for (int k = 0; k < count; k++) {
        float value = 50 + sin(now + k);
        uint32_t bits;
        memcpy(&bits, &value, sizeof bits);
        memory->holding[start + 2 * k] = bits >> 16;
        memory->holding[start + 2 * k + 1] = bits & 0xffff;
    }
}

static int serve_one(modbus_t *context, modbus_mapping_t *tables) {
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    int length = modbus_receive(context, request);
    if (length <= 0) return length;
    /* The lock keeps a value of several registers whole while the plant changes it. */
    flock(memory_file, LOCK_EX);
    ++*(request[modbus_get_header_length(context)] <= 4 ? &memory->reads : &memory->writes);
    modbus_reply(context, request, length, tables);
    flock(memory_file, LOCK_UN);
    return length;
}

int main(int argc, char **argv) {
    if (argc != 6) return 2;
    signal(SIGPIPE, SIG_IGN);
    memory_file = open(argv[1], O_RDWR);
    memory = mmap(NULL, sizeof *memory, PROT_READ | PROT_WRITE, MAP_SHARED, memory_file, 0);
    if (memory == MAP_FAILED) fail(argv[1]);
    int size = atoi(argv[2]), moving_start = atoi(argv[3]), moving_count = atoi(argv[4]);
    modbus_mapping_t tables = {
        .nb_bits = size, .tab_bits = memory->coil,
        .nb_input_bits = size, .tab_input_bits = memory->discrete,
        .nb_registers = size, .tab_registers = memory->holding,
        .nb_input_registers = size, .tab_input_registers = memory->input,
    };

    int serial = argv[5][0] == '/';
    modbus_t *context = serial ? modbus_new_rtu(argv[5], 19200, 'N', 8, 1)
                               : modbus_new_tcp("127.0.0.1", atoi(argv[5]));
    struct pollfd watched[2 + MAX_CLIENTS] = {{STDIN_FILENO, POLLIN, 0}, {-1, POLLIN, 0}};
    int count = 2;
    if (serial) {
        modbus_set_slave(context, 1);
        if (modbus_connect(context) < 0) fail(argv[5]);
        watched[1].fd = modbus_get_socket(context);
    } else if ((watched[1].fd = modbus_tcp_listen(context, MAX_CLIENTS)) < 0) {
        fail("listen");
    }
    puts("ready");
    fflush(stdout);

    while (poll(watched, count, -1) >= 0 || errno == EINTR) {
        if (watched[0].revents) return 0;
        move_values(moving_start, moving_count);
        if (watched[1].revents && serial) {
            if (watched[1].revents & POLLHUP) return 0;
            serve_one(context, &tables);
        } else if (watched[1].revents) {
            int client = accept(watched[1].fd, NULL, NULL), on = 1;
            setsockopt(client, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
            if (count < 2 + MAX_CLIENTS) watched[count++] = (struct pollfd){client, POLLIN, 0};
            else close(client);
        }
        for (int k = count - 1; k >= 2; k--) {
            if (!watched[k].revents) continue;
            modbus_set_socket(context, watched[k].fd);
            if (serve_one(context, &tables) < 0) {
                close(watched[k].fd);
                watched[k] = watched[--count];
            }
        }
    }
    fail("poll");
}
