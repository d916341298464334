/* Helper threads that share the slabs of a job with the thread that called.
 *
 * Waking a thread takes as long as a whole product of a few thousand rows. So a helper keeps
 * looking for work for a while before it sleeps, and the caller never waits for one to wake.
 */

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <time.h>

#define WATCHFUL_SECONDS 1e-3

typedef void Work(void *job, int slab);

static struct Team {
    pthread_mutex_t caller, bed; /* One caller at a time has the helpers. */
    pthread_cond_t alarm;
    Work *work;
    void *job;
    int helpers;
    atomic_int wanted, unclaimed, unfinished;
} team;

/* Also for a forked child, which has none of its parent's threads. */
static void start_team(void) {
    team = (struct Team){PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER,
                         PTHREAD_COND_INITIALIZER};
}

static void take_slabs(void) {
    for (int left = team.unclaimed; left > 0;) {
        if (atomic_compare_exchange_weak(&team.unclaimed, &left, left - 1)) {
            team.work(team.job, left - 1);
            team.unfinished--;
            left = team.unclaimed;
        }
    }
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static bool is_needed(intptr_t helper) { return helper < team.wanted && team.unclaimed > 0; }

static void *help(void *helper) {
    for (;;) {
        double bedtime = now() + WATCHFUL_SECONDS;
        while (!is_needed((intptr_t)helper) && now() < bedtime) sched_yield();
        if (!is_needed((intptr_t)helper)) {
            pthread_mutex_lock(&team.bed);
            if (!is_needed((intptr_t)helper)) pthread_cond_wait(&team.alarm, &team.bed);
            pthread_mutex_unlock(&team.bed);
        }
        if (is_needed((intptr_t)helper)) take_slabs();
    }
    return NULL;
}

/* work(job, slab) for each slab, on at most so many threads. */
static void share(Work *work, void *job, int slabs, int threads) {
    if (slabs < 2 || threads < 2 || pthread_mutex_trylock(&team.caller)) {
        for (int slab = 0; slab < slabs; slab++) work(job, slab);
        return;
    }
    team.wanted = Py_MIN(threads, slabs) - 1;
    for (pthread_t id; team.helpers < team.wanted; team.helpers++) {
        if (pthread_create(&id, NULL, help, (void *)(intptr_t)team.helpers)) break;
        pthread_detach(id);
    }
    team.work = work, team.job = job;
    team.unfinished = slabs;
    team.unclaimed = slabs; /* Last, because it lets the helpers in. */
    pthread_mutex_lock(&team.bed);
    pthread_cond_broadcast(&team.alarm);
    pthread_mutex_unlock(&team.bed);
    take_slabs();
    while (team.unfinished) sched_yield();
    pthread_mutex_unlock(&team.caller);
}
