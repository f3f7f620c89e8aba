/* Every loop, for the instruction set of the file that includes this one. */
#include "inverse_fft.h"

#include "correlate.h"
#include "screen.h"

#include "refine.h"

#include "confirm.h"
#include "leaders.h"
#include "reconstruct.h"
