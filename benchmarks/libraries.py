"""One adapter a library, for ordinary kriging with a Matérn 5/2 kernel.

`fit` is the library's own default search. `condition` takes the length-scale below instead, so
that all predict from the same kind of state. An adapter lacks the jobs that its library lacks.
"""

import numpy as np

LENGTHSCALE = 2.0


class Fastkrig:
    def __init__(self):
        import fastkrig

        self.fk = fastkrig

    def fit(self, X, y):
        self.model = self.fk.Kriging().fit(X, y)

    def condition(self, X, y):
        pinned = self.fk.Estimate(bounds=(LENGTHSCALE, LENGTHSCALE))
        self.model = self.fk.Kriging(self.fk.Matern52(pinned)).fit(X, y)

    def likelihood(self):
        return self.model.log_likelihood(self.model.theta_, return_gradient=True)

    def mean(self, Z):
        return self.model.predict(Z)

    def deviation(self, Z):
        return self.model.predict(Z, return_std=True)

    def update(self, X, y):
        self.model.update(X, y)

    def loo(self):
        return self.model.loo()


class Auto(Fastkrig):
    def fit(self, X, y):
        self.model = self.fk.AutoKriging().fit(X, y)


class LibKriging:
    def __init__(self):
        import pylibkriging

        self.lk = pylibkriging

    def fit(self, X, y):
        self.model = self.lk.Kriging(y, X, "matern5_2")

    def condition(self, X, y):
        self.theta = np.full(X.shape[1], LENGTHSCALE)
        given = {"theta": self.theta[None]}
        self.model = self.lk.Kriging(y, X, "matern5_2", "constant", False, "none", "LL", given)

    def likelihood(self):
        return self.model.logLikelihoodFun(self.theta, True)

    def mean(self, Z):
        return self.model.predict(Z, False, False, False)[0]

    def deviation(self, Z):
        return self.model.predict(Z, True, False, False)

    def update(self, X, y):
        self.model.update(y, X, False)

    def loo(self):
        return self.model.leaveOneOutVec(self.theta)


class ScikitLearn:
    def __init__(self):
        from sklearn import gaussian_process

        self.gp = gaussian_process

    def fit(self, X, y, lengthscale=1.0, **options):
        kernels = self.gp.kernels
        kernel = kernels.ConstantKernel() * kernels.Matern([lengthscale] * X.shape[1], nu=2.5)
        self.model = self.gp.GaussianProcessRegressor(kernel, normalize_y=True, **options).fit(X, y)

    def condition(self, X, y):
        self.fit(X, y, LENGTHSCALE, optimizer=None)
        self.theta = self.model.kernel_.theta

    def likelihood(self):
        return self.model.log_marginal_likelihood(self.theta, True, clone_kernel=False)

    def mean(self, Z):
        return self.model.predict(Z)

    def deviation(self, Z):
        return self.model.predict(Z, return_std=True)


class Egobox:
    def __init__(self):
        import egobox

        self.egx = egobox

    def fit(self, X, y, **options):
        kinds = {
            "regr_spec": self.egx.RegressionSpec.CONSTANT,
            "corr_spec": self.egx.CorrelationSpec.MATERN52,
        }
        self.model = self.egx.Gpx.builder(**kinds, seed=0, **options).fit(X, y)

    def condition(self, X, y):
        self.fit(X, y, theta_init=list(X.std(axis=0) / LENGTHSCALE), theta_n_start=0)

    def mean(self, Z):
        return self.model.predict(Z)

    def deviation(self, Z):
        return self.model.predict(Z), np.sqrt(self.model.predict_var(Z))


class Smt:
    def __init__(self):
        from smt.surrogate_models import KRG

        self.KRG = KRG

    def fit(self, X, y, **options):
        self.model = self.KRG(corr="matern52", print_global=False, **options)
        self.model.set_training_values(X, y)
        self.model.train()

    def condition(self, X, y):
        self.fit(X, y, theta0=list(X.std(axis=0) / LENGTHSCALE), hyper_opt="NoOp")

    def mean(self, Z):
        return self.model.predict_values(Z)

    def deviation(self, Z):
        return self.model.predict_values(Z), np.sqrt(self.model.predict_variances(Z))


class OpenTurns:
    def __init__(self):
        import openturns

        self.ot = openturns

    def fit(self, X, y, lengthscale=1.0, optimise=True):
        ot = self.ot
        d = X.shape[1]
        kernel = ot.MaternModel([lengthscale] * d, 2.5)
        basis = ot.ConstantBasisFactory(d).build()
        fitter = ot.GaussianProcessFitter(X, y[:, None], kernel, basis)
        fitter.setOptimizeParameters(optimise)
        fitter.run()
        regression = ot.GaussianProcessRegression(fitter.getResult())
        regression.run()
        self.function = regression.getResult().getMetaModel()
        self.conditional = ot.GaussianProcessConditionalCovariance(regression.getResult())

    def condition(self, X, y):
        self.fit(X, y, LENGTHSCALE, optimise=False)

    def mean(self, Z):
        return self.function(Z[0] if len(Z) == 1 else Z)

    def deviation(self, Z):
        return self.function(Z), np.sqrt(self.conditional.getConditionalMarginalVariance(Z))


LIBRARIES = {
    "fastkrig": Fastkrig,
    "libKriging": LibKriging,
    "scikit-learn": ScikitLearn,
    "egobox": Egobox,
    "SMT": Smt,
    "OpenTURNS": OpenTurns,
}
