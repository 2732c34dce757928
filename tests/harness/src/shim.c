// Preloaded into a node, to give it a bad disk or a wrong wall clock. The store has no such switch.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

// The layout of the file that shim.rs writes.
enum { FSYNC_DELAY_MILLIS, FSYNC_MODE, CLOCK_OFFSET_SECONDS, SETTINGS };
enum { WORKS, FAILS, LIES };

static const int64_t defaults[SETTINGS];
static const volatile int64_t *settings = defaults;
static int (*real_clock_gettime)(clockid_t, struct timespec *);
static int (*real_timedwait)(pthread_cond_t *, pthread_mutex_t *, const struct timespec *);

__attribute__((constructor)) static void start(void) {
    const char *path = getenv("SHIM_SETTINGS");
    int file = path ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    settings = mmap(NULL, sizeof defaults, PROT_READ, MAP_SHARED, file, 0);
    if (settings == MAP_FAILED) abort();
    real_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
    real_timedwait = dlsym(RTLD_NEXT, "pthread_cond_timedwait");
}

static int sync_with(long call, int file) {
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
