/* A driven pendulum as an FMU: FMI 2 or 3 (-DFMI=...), Model Exchange and Co-Simulation.
   As in a Modelica export, its torque limit changes side only at an event. */
#include <math.h>
#include <stdlib.h>

/* Value references. In FMI 3, STATE and SLOPE are arrays of two. */
enum { STATE, STATE2, SLOPE, SLOPE2, TORQUE, GRAVITY, LIMIT, ANGLE, RATE, ACCEL, MARGIN, COUNT };
typedef struct { double v[COUNT]; int limited, motors, timed; void (*log)(); } Unit;

static void *create(void (*log)()) {
    Unit *m = calloc(1, sizeof *m);
    m->v[GRAVITY] = 9.81, m->v[LIMIT] = 20, m->motors = 1, m->log = log;
    return m;
}

static void slope(const Unit *m, const double *x, double *dx) {
    double torque = m->limited ? copysign(m->v[LIMIT], m->v[TORQUE]) : m->v[TORQUE];
    dx[0] = x[1];
    dx[1] = m->motors * torque - m->v[GRAVITY] * sin(x[0]) - 0.5 * x[1];
}

static double *refresh(Unit *m) {
    double *v = m->v;
    slope(m, v + STATE, v + SLOPE);
    v[ANGLE] = v[STATE], v[RATE] = v[STATE2], v[ACCEL] = v[SLOPE2];
    v[MARGIN] = v[LIMIT] - fabs(v[TORQUE]);
    return v;
}

static int event(Unit *m) { m->limited = refresh(m)[MARGIN] <= 0; return 0; }

static int step(Unit *m, double h) {
    static const double reach[] = {0, 0.5, 0.5, 1}, weight[] = {1, 2, 2, 1};
    double k[2] = {0}, x[2], sum[2] = {0};
    event(m);
    for (int stage = 0; stage < 4; stage++) {
        for (int i = 0; i < 2; i++) x[i] = m->v[i] + h * reach[stage] * k[i];
        slope(m, x, k);
        for (int i = 0; i < 2; i++) sum[i] += weight[stage] * k[i];
    }
    for (int i = 0; i < 2; i++) m->v[i] += h * sum[i] / 6;
    return 0;
}

#define REFS Unit *m, const unsigned *r, size_t n
#define EACH for (size_t i = 0; i < n; i++)
#define COMPLAINT "gravity must not be negative"

#if FMI == 2
#define NAME(name) fmi2##name
typedef struct { int again, stop, nominals, values, timed; double time; } EventInfo;
void *fmi2Instantiate(char *name, int kind, char *guid, char *where, void (**callbacks)()) {
    return create(callbacks[0]);
}
int fmi2SetupExperiment(Unit *m) { return 0; }
int fmi2ExitInitializationMode(Unit *m) {
    if (m->v[GRAVITY] >= 0) return 0;
    ((void (*)(void *, char *, int, char *, char *, ...))m->log)(0, "", 3, "", COMPLAINT);
    return 3;
}
int fmi2GetReal(REFS, double *x) { EACH x[i] = refresh(m)[r[i]]; return 0; }
int fmi2SetReal(REFS, const double *x) { EACH m->v[r[i]] = x[i]; return 0; }
int fmi2SetInteger(REFS, const int *x) { m->motors = *x; return 0; }
int fmi2SetBoolean(REFS, const int *x) { m->timed = *x; return 0; }
int fmi2NewDiscreteStates(Unit *m, EventInfo *info) {
    *info = (EventInfo){.timed = m->timed, .time = 0.1};
    return event(m);
}
int fmi2GetDerivatives(Unit *m, double *x, size_t n) { EACH x[i] = refresh(m)[SLOPE + i]; return 0; }
#else
#define NAME(name) fmi3##name
static size_t width(unsigned r) { return r == STATE || r == SLOPE ? 2 : 1; }
void *fmi3InstantiateModelExchange(char *name, char *token, char *where, _Bool visible,
                                   _Bool logging, void *environment, void (*log)()) {
    return create(log);
}
void *fmi3InstantiateCoSimulation(char *name, char *token, char *where, _Bool visible,
                                  _Bool logging, _Bool events, _Bool early, void *required,
                                  size_t count, void *environment, void (*log)()) {
    return create(log);
}
int fmi3ExitInitializationMode(Unit *m) {
    if (m->v[GRAVITY] >= 0) return 0;
    ((void (*)(void *, int, char *, char *))m->log)(0, 3, "", COMPLAINT);
    return 3;
}
int fmi3GetFloat64(REFS, double *x, size_t count) {
    EACH for (size_t j = 0; j < width(r[i]); j++, count--) *x++ = refresh(m)[r[i] + j];
    return count ? 3 : 0;
}
int fmi3SetFloat64(REFS, const double *x, size_t count) {
    EACH for (size_t j = 0; j < width(r[i]); j++, count--) m->v[r[i] + j] = *x++;
    return count ? 3 : 0;
}
int fmi3SetInt32(REFS, const int *x) { m->motors = *x; return 0; }
int fmi3SetBoolean(REFS, const _Bool *x) { m->timed = *x; return 0; }
int fmi3UpdateDiscreteStates(Unit *m, _Bool *again, _Bool *stop, _Bool *nominals, _Bool *values,
                             _Bool *timed) {
    *again = *stop = *nominals = *values = 0, *timed = m->timed;
    return event(m);
}
int fmi3GetContinuousStateDerivatives(Unit *m, double *x, size_t n) {
    EACH x[i] = refresh(m)[SLOPE + i];
    return 0;
}
#endif

void NAME(FreeInstance)(Unit *m) { free(m); }
int NAME(EnterInitializationMode)(Unit *m) { return 0; }
int NAME(EnterEventMode)(Unit *m) { return 0; }
int NAME(EnterContinuousTimeMode)(Unit *m) { return 0; }
int NAME(SetContinuousStates)(Unit *m, double *x, size_t n) { EACH m->v[i] = x[i]; return 0; }
int NAME(GetContinuousStates)(Unit *m, double *x, size_t n) { EACH x[i] = m->v[i]; return 0; }
int NAME(GetEventIndicators)(Unit *m, double *x) { *x = refresh(m)[MARGIN]; return 0; }
int NAME(DoStep)(Unit *m, double time, double h) { return step(m, h); }
