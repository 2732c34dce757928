// Preloaded into a server, so that each fsync takes a set time and nothing else. Nodes on one machine
// would otherwise queue behind each other on its one disk.
#include <errno.h>
#include <sys/prctl.h>
#include <time.h>

static int pretend(void) {
    struct timespec left = {NANOSECONDS / 1000000000, NANOSECONDS % 1000000000};
    prctl(PR_SET_TIMERSLACK, 1);
    while (nanosleep(&left, &left) && errno == EINTR) {}
    return 0;
}

int fsync(int file) { (void)file; return pretend(); }

int fdatasync(int file) { (void)file; return pretend(); }
