/* A program from outside, as C or C++. It prints the version and one prediction. */
#include <stdio.h>
#include <string.h>
#include <fastkrig.h>

#if FK_VERSION_MAJOR + FK_VERSION_MINOR == 0
#error "The header has no version."
#endif

int main(void)
{
    const double x[2] = {0.5, 0.25};
    double mean = 0.0;
    fk_model *model;
    int status = fk_map("model.fkm", &model);
    if (!status) status = fk_predict(model, 1, x, &mean, NULL, NULL);
    printf("%s %.12f\n", FK_VERSION, mean);
    fk_free(model);
    return status || strcmp(FK_VERSION, fk_version());
}
