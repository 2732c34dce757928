// Preloaded into a node, to give it a bad disk, a wrong wall clock or a bad resolver. The store has
// no such switch.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

// The layout of the file that shim.rs writes.
enum { FSYNC_DELAY_MILLIS, FSYNC_MODE, CLOCK_OFFSET_SECONDS, LOOKUP_DELAY_MILLIS, LOOKUPS_FAIL,
       TABLES_HANG, SETTINGS };
enum { WORKS, FAILS, LIES };

static const int64_t defaults[SETTINGS];
static const volatile int64_t *settings = defaults;
static int (*real_clock_gettime)(clockid_t, struct timespec *);
static int (*real_timedwait)(pthread_cond_t *, pthread_mutex_t *, const struct timespec *);
static int (*real_getaddrinfo)(const char *, const char *, const struct addrinfo *,
                               struct addrinfo **);

__attribute__((constructor)) static void start(void) {
    const char *path = getenv("SHIM_SETTINGS");
    int file = path ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    settings = mmap(NULL, sizeof defaults, PROT_READ, MAP_SHARED, file, 0);
    if (settings == MAP_FAILED) abort();
    real_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
    real_timedwait = dlsym(RTLD_NEXT, "pthread_cond_timedwait");
    real_getaddrinfo = dlsym(RTLD_NEXT, "getaddrinfo");
}

static int is_table(int file) {
    char link[32], path[4096];
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    ssize_t length = readlink(link, path, sizeof path);
    return length >= 4 && !memcmp(path + length - 4, ".sst", 4);
}

static int sync_with(long call, int file) {
    while (settings[TABLES_HANG] && is_table(file)) usleep(10000);
    for (int64_t waited = 0; waited < settings[FSYNC_DELAY_MILLIS]; waited += 10) usleep(10000);
    switch (settings[FSYNC_MODE]) {
    case FAILS:
        errno = EIO;
        return -1;
    case LIES:
        return 0;
    default:
        return syscall(call, file);
    }
}

int fsync(int file) { return sync_with(SYS_fsync, file); }

int fdatasync(int file) { return sync_with(SYS_fdatasync, file); }

int clock_gettime(clockid_t clock, struct timespec *time) {
    int failed = real_clock_gettime ? real_clock_gettime(clock, time)
                                    : syscall(SYS_clock_gettime, clock, time);
    if (!failed && (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)) {
        time->tv_sec += settings[CLOCK_OFFSET_SECONDS];
    }
    return failed;
}

int gettimeofday(struct timeval *restrict time, void *restrict zone) {
    (void)zone;
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    *time = (struct timeval){now.tv_sec, now.tv_nsec / 1000};
    return 0;
}

// The kernel has not jumped with us, and would take RocksDB's deadlines for long past.
int pthread_cond_timedwait(pthread_cond_t *restrict condition, pthread_mutex_t *restrict mutex,
                           const struct timespec *restrict deadline) {
    struct timespec real = {deadline->tv_sec - settings[CLOCK_OFFSET_SECONDS], deadline->tv_nsec};
    return real_timedwait(condition, mutex, &real);
}

static int is_made_up(const char *name) {
    const char *dot = name ? strrchr(name, '.') : NULL;
    return dot && !strcmp(dot, ".test");
}

// Leaves `addresses` as it is, unless shim.rs has written a file for this name.
static void read_addresses(const char *name, char *addresses, int size) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", getenv("SHIM_HOSTS"), name);
    FILE *file = fopen(path, "re");
    if (!file) return;
    if (!fgets(addresses, size, file)) *addresses = 0;
    fclose(file);
}

// Made-up names never reach a real resolver: the C library only parses their numeric addresses.
int getaddrinfo(const char *restrict name, const char *restrict service,
                const struct addrinfo *restrict hints, struct addrinfo **restrict found) {
    if (!is_made_up(name)) return real_getaddrinfo(name, service, hints, found);
    for (int64_t waited = 0; waited < settings[LOOKUP_DELAY_MILLIS]; waited += 10) usleep(10000);
    if (settings[LOOKUPS_FAIL]) return EAI_AGAIN;

    char addresses[1024] = "127.0.0.1", *rest = addresses;
    read_addresses(name, addresses, sizeof addresses);
    struct addrinfo numeric = {.ai_flags = AI_NUMERICHOST, .ai_socktype = SOCK_STREAM};
    struct addrinfo **end = found;
    *found = NULL;
    for (char *address; (address = strtok_r(rest, " ", &rest));) {
        if (real_getaddrinfo(address, service, &numeric, end)) abort();
        // glibc frees a list link by link, so lists can be joined.
        while (*end) end = &(*end)->ai_next;
    }
    return *found ? 0 : EAI_NONAME;
}
